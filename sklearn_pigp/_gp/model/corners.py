"""Find statements that disagree about the fields at one point, as conditions may at a corner.

An example is a rod that starts cold while one end is held hot. At a single point, each statement is
a linear equation in the fields' derivatives. The statements agree if those equations have a
solution, which least squares reveals.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..._autodiff import evaluate
from ..._base.types import Array
from ..._operators import Constraint, LinearForm, System

# Two conditions that meet at a corner.
Corner = tuple[Constraint, Constraint]


def meet_at_corner(first: Constraint, second: Constraint) -> bool:
    """Whether two conditions share some points, but each has others too."""
    shared = first.place.keys() & second.place.keys()
    is_nested = len(shared) in (len(first.place), len(second.place))
    return not is_nested and all(first.place[name] == second.place[name] for name in shared)


def corners(system: System) -> Iterator[Corner]:
    """Each pair of the system's conditions that meet at a corner."""
    return (pair for pair in combinations(system.constraints, 2) if meet_at_corner(*pair))


def with_slopes(system: System, condition: Constraint) -> list[LinearForm]:
    """A condition's form, and its derivatives along the boundary on which it holds.

    Those derivatives vanish too. For example, a field that starts flat starts with no flux.
    """
    free = [index for index, name in enumerate(system.inputs) if name not in condition.place]
    return [condition.form, *map(condition.form.differentiated, free)]


def as_matrix(forms: Sequence[LinearForm], known: Mapping[str, Any]) -> tuple[Array, Array]:
    """Write "each form is zero at a point" as the equations `matrix` @ derivatives = `target`.

    `known` has the values of the parameters and the point's columns, by name. The derivatives come
    in order of first appearance.
    """
    keys = list({key: None for form in forms for key, _ in form.terms})
    matrix, target = np.zeros((len(forms), len(keys))), np.zeros(len(forms))
    with np.errstate(all="ignore"):
        for row, form in enumerate(forms):
            target[row] = -evaluate(form.known, dict(known))
            for key, coefficient in form.terms:
                matrix[row, keys.index(key)] = evaluate(coefficient, dict(known))
    return matrix, target


def misses(matrix: Array, target: Array) -> Array:
    """Each equation's absolute residual after least squares; zeros if any entry is not finite."""
    if not np.isfinite(matrix).all() or not np.isfinite(target).all():
        return np.zeros(len(target))
    largest = np.abs(matrix).max(axis=0)
    matrix = matrix / np.where(largest > 0, largest, 1)
    return np.abs(matrix @ np.linalg.lstsq(matrix, target, rcond=1e-12)[0] - target)
