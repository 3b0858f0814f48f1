"""Find a rival: a second, separate mode that explains the readings about as well as the best.

A mode's mass is its height times its volume under Laplace's approximation, so a lower but wider
mode can matter. Only differences in physical parameters, initial values and periods count, since
those can have many narrow peaks.
"""

from collections.abc import Sequence

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._inference.laplace import laplace
from .._parameters.density import Density

# A mode this much lower than the best cannot make up for it by being wider.
HOPELESS = 8.0


class Tuning:
    # Another mode matters if it holds at least this share of the best one's mass.
    rival_share = 0.05
    # Modes closer than this, in coordinates, are the same. So are those with no fall in log-density
    # this deep between them, or whose intervals of so many standard deviations overlap.
    least_shift, valley, deviations = 0.02, 3.0, 2
    # More names would clutter the message.
    max_named = 8


def is_apart(density: Density, best: Array, other: Array) -> bool:
    """Whether the density drops as the physical values and periods go from `best` to `other`."""
    space, shift = density.space, np.zeros(len(best))
    shift[space.rugged] = (other - best)[space.rugged]
    if np.abs(shift).max(initial=0) < Tuning.least_shift:
        return False
    values = density(best + np.outer([0, 0.5, 1], shift), False)[0]
    return bool(values.min() < values[0] - Tuning.valley)


def find_rival(density: Density, modes: Sequence[Array]) -> list[Finding]:
    """Report the first rival among `modes`, which holds coordinates with the best first."""
    space, (best, *others) = density.space, modes
    if not others or not space.rugged:
        return []
    top, *heights = density(np.array(modes), False)[0]
    root = None
    for other, height in zip(others, heights, strict=True):
        if height < top - HOPELESS or not is_apart(density, best, other):
            continue
        root = laplace(density, best, passes=1).root if root is None else root
        own = laplace(density, other, passes=1).root
        reach = Tuning.deviations * (np.linalg.norm(root, axis=1) + np.linalg.norm(own, axis=1))
        apart = [axis for axis in space.rugged if abs(other[axis] - best[axis]) > reach[axis]]
        weight = height - top + np.linalg.slogdet(own)[1] - np.linalg.slogdet(root)[1]
        if apart and weight > np.log(Tuning.rival_share):
            shown = (space.rugged if len(space.rugged) <= Tuning.max_named else apart)[
                : Tuning.max_named
            ]
            first, second = (
                ", ".join(f"{space.learned[axis]} = {values[axis]:.4g}" for axis in shown)
                for values in space.joint.map(np.array([best, other])).value
            )
            message = (
                f"The posterior has another mode of comparable weight: the readings fit {second} "
                f"about as well as the reported {first}. Intervals may cover only one of the two. "
                "Narrow the priors to the physically right one, or add readings that tell them "
                f"apart. inspection.profile(model, {space.learned[apart[0]]!r}) shows both."
            )
            return [Finding("convergence", tuple(space.learned[axis] for axis in apart), message)]
    return []
