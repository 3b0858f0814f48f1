"""Build the rows that enforce laws and conditions.

A constraint is a law or a condition. It is enforced by conditioning on rows that each say that its
two sides are equal at one point of the grid. This is collocation, as in Cockayne, Oates, Sullivan
and Girolami, "Probabilistic Meshless Methods for Partial Differential Equations and Bayesian
Inverse Problems" (2016).

Where no smooth field could comply, a row gets slack: a variance by which it may be missed. That
happens where a signal changes faster than the grid can follow, and near a corner at which two
conditions disagree. The size of the slack is our own heuristic.
"""

from dataclasses import replace

import numpy as np

from ..._autodiff import Expression, constant, derivative
from ..._base.types import Array
from ..._operators import Constraint, LinearForm, input_symbol
from ..._processes.rows import Rows
from ..._processes.symbols import input_name
from .corners import Corner, as_matrix, corners, misses, with_slopes
from .gp_model import Model
from .grid import Grid
from .signal_values import resolved_values

# A smooth field rings about a jump, by this share of it at one step and less further off.
# A step is a fixed share of the domain, so that finer grids approach one answer.
_RINGING, _STEPS = 0.1, 12
# Typical sizes are standard deviations, so a field's whole range is a few of them.
_LARGEST_JUMP = 3.0
# A smaller disagreement than this is rounding.
_SMALLEST_JUMP = 1e-6


def enforced(
    model: Model, grid: Grid, constraint: Constraint, run: int = 0, between: int | None = None
) -> Rows:
    """The rows that enforce one constraint in one run, with any slack that they need.

    With `between`, the rows lie halfway between the grid's points along that input. Each source of
    slack adds a column to the rows' points, which holds its standard deviation.
    """
    system, warp = model.system, model.warp
    places = grid.points(system, constraint, warp, between)
    points, form = model.locate(places, np.full(len(places), run), planned=True), constraint.form
    gains = [derivative(form.known, input_name(column)) for column in system.channel_columns]
    tolerances: list[tuple[Expression, Array]] = []
    has_signals = any(input_name(column) in form.symbols for column in system.channel_columns)
    if has_signals and system.inputs[0] not in constraint.place:
        signals, knots = model.functions.signals_for(planned=True), grid.knots(0, warp)
        values, spreads = resolved_values(system, signals, places[:, 0], knots, run)
        points[:, system.channel_columns] = values
        tolerances += [(gain, spreads[:, index]) for index, gain in enumerate(gains) if gain]
    rows = Rows.at(constraint.text, form, points, known=True)
    if any(constraint in pair for pair in corners(system)):
        tolerances.append((constant(1.0), _ringing(model, grid, constraint, points, run)))
    if not tolerances:
        return rows
    columns = enumerate(tolerances, start=points.shape[1])
    squares = [(input_symbol(column) * gain.whole()) ** 2 for column, (gain, _) in columns]
    points = np.column_stack([points, *(spread for _, spread in tolerances)])
    return replace(rows, points=points, slack=sum(squares[1:], start=squares[0]))


def jump_between(model: Model, grid: Grid, pair: Corner, run: int = 0) -> float:
    """How far two conditions disagree where they meet, in typical sizes of the fields.

    It is the largest disagreement over a few shared points and two arbitrary parameter vectors.
    """
    system, space = model.system, model.space
    meeting = replace(pair[0], place={**pair[0].place, **pair[1].place})
    places = grid.points(system, meeting, model.warp)
    places = places[:: max(len(places) // 5, 1)]
    points = model.locate(places, np.full(len(places), run), planned=True)
    forms = [form for condition in pair for form in with_slopes(system, condition)]
    keys = dict.fromkeys(key for form in forms for key, _ in form.terms)
    units = np.array([model.scales.of(LinearForm(((key, constant(1.0)),))) for key in keys])
    # Values with nothing special about them, so that an agreement is no accident.
    shares = np.linspace([0.37, 0.7], [0.62, 0.3], len(space.learned)).T
    largest = 0.0
    for theta in space.theta_at(space.starts(shares)):
        for point in points:
            known = dict(zip(space.names, theta, strict=True))
            known |= {input_name(column): value for column, value in enumerate(point)}
            matrix, target = as_matrix(forms, known)
            sizes = np.linalg.norm(matrix * units, axis=1)
            sizes[sizes == 0] = 1
            largest = max(largest, misses(matrix / sizes[:, None], target / sizes).sum())
    return min(largest, _LARGEST_JUMP) if largest > _SMALLEST_JUMP else 0.0


def _ringing(model: Model, grid: Grid, condition: Constraint, points: Array, run: int) -> Array:
    """The standard deviation by which a condition may be missed at each of its `points`.

    It grows with the jump at each of the condition's corners, and falls with the distance from it.
    """
    inputs, variances = model.system.inputs, np.zeros(len(points))
    spacing = model.scales.span / _STEPS
    for pair in (pair for pair in corners(model.system) if condition in pair):
        place = {**pair[0].place, **pair[1].place}
        corner = model.warp.forward(np.array([place.get(name, 0.0) for name in inputs]))
        along = [i for i, name in enumerate(inputs) if name in place.keys() - condition.place]
        steps = np.linalg.norm((points[:, along] - corner[along]) / spacing[along], axis=1)
        jump = jump_between(model, grid, pair, run) * model.scales.of(condition.form)
        crowding = np.prod(np.array(grid.counts)[along] / _STEPS)
        variances += crowding * (jump * _RINGING / np.maximum(steps, 0.5)) ** 2
    return np.sqrt(variances)
