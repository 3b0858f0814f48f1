"""Rank amendments without fitting them, by a score test (Rao, 1948).

All the terms join the equations at once, with coefficients of zero, so the fit is unchanged. One
gradient and one curvature then give a quadratic model of the log-posterior. For each amendment that
model predicts the best coefficient and the gain in evidence, with the old parameters free to move.
To drop a term, the model gets a copy of it too, whose coefficient is forced to −1.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.progress import Progress
from .._base.resources import evaluating
from .._base.types import Array
from .._fitting.search import points_at
from .._problem.fittable import Quadratic
from .._problem.problem import Problem
from ..priors import Normal
from .amendments import Amendment
from .equation_text import EquationText
from .holding import Values
from .inspected import by_name
from .probes import surviving

# What a coefficient multiplies on the right side, by equation.
Direction = tuple[tuple[int, str], ...]


class Tuning:
    # Terms that are screened together. More would outgrow the limits on an operator's size.
    chunk = 40
    # The screen's priors are this many times wider than a refit's, in case a scale is too small.
    widening = 3.0
    # A prior's curvature is about 1, so no direction should have much less.
    least_curvature = 0.1
    # The quadratic model says little of a step across more than a prior's width.
    longest_step = 1.5


class Score(NamedTuple):
    """An amendment's predicted `gain` in log evidence, at its `coefficient` and other `values`."""

    amendment: Amendment
    gain: float
    coefficient: float
    values: Values


@dataclass(frozen=True)
class Screen:
    """Scores amendments to the equations in `source`, about a `problem` that `values` fit.

    That problem may have one term more, which any amendment takes the place of. `undone` then holds
    the names of that term's parameters, its coefficient first. If it `eases`, each amendment is
    scored again under an easier form of the likelihood, which is nearly linear even about a bad
    fit.
    """

    problem: Problem
    values: Values
    source: EquationText
    undone: tuple[str, ...] = ()
    eases: bool = False

    def tasks(self, amendments: Sequence[Amendment]) -> list[list[Amendment]]:
        """Split amendments into lists that can each be scored at once."""
        by_term: dict[object, list[Amendment]] = {}
        for each in sorted(amendments, key=lambda each: each.joins):
            by_term.setdefault((each.family, each.level), []).append(each)
        tasks = [own for own in by_term.values() if own[0].raises_order]
        rest = [own for own in by_term.values() if not own[0].raises_order]
        count = -(-len(rest) // Tuning.chunk)
        for number in range(count):
            part = rest[number * len(rest) // count : (number + 1) * len(rest) // count]
            tasks.append([each for own in part for each in own])
        return tasks

    def scores(self, amendments: Sequence[Amendment], tick: Progress) -> list[list[Score]]:
        """A list of scores for the likelihood, and one for its easier form.

        An amendment is missing if the model refuses it, or if it has no meaning at a coefficient of
        zero.
        """
        tick()
        parts = list(surviving(self._scored, amendments))
        return [[score for part in parts for score in part[form]] for form in range(2)]

    def _scored(self, amendments: Sequence[Amendment]) -> list[list[Score]]:
        scales = {each.direction(self.source): each.scale for each in amendments}
        scales |= {self._dropped(each): 1.0 for each in amendments if each.drops is not None}
        around = EquationText(self.problem.description.operator or self.source.operator)
        stem, texts = around.free_name("screen"), dict(enumerate(around.texts))
        names = {direction: f"{stem}_{number}" for number, direction in enumerate(scales)}
        for direction, name in names.items():
            for index, text in direction:
                texts[index] += f" + {name} * {text}"
        priors = {names[d]: Normal(0.0, Tuning.widening * scale) for d, scale in scales.items()}
        whole = self.problem.under(around.edited(texts, priors), self._theta)
        if len(whole.space.shared.names) != len(self.problem.space.shared.names) + len(names):
            raise ValueError("The term brings a new state.")
        found = [[*self._about(whole, self.values, amendments, names)], []]
        for easier, alone in list(zip(whole.eased(), self.problem.eased(), strict=True))[
            : self.eases
        ]:
            with evaluating(alone.size):
                mode = alone.refit(alone.space.coordinates(self._theta)[0], with_prior=True)
            found[1] += self._about(easier, by_name(alone.space, mode.point), amendments, names)
        return found

    def _about(
        self,
        whole: Problem,
        values: Values,
        amendments: Sequence[Amendment],
        names: Mapping[Direction, str],
    ) -> Iterator[Score]:
        space, zeros = whole.space.shared, dict.fromkeys(names.values(), 0.0)
        point, moved = points_at(whole.space, [{**values, **zeros}])[0], dict[str, float]()
        with evaluating(whole.size):
            model = whole.quadratic(point)
        if not np.isfinite(model.curvature).all() or not model.curvature.any():
            raise ValueError("A term is undefined along the fit.")
        axes, centre = (
            {name: i for i, name in enumerate(space.learned)},
            point[: len(space.learned)],
        )
        old = [name for name in space.learned if name not in zeros]
        at_rest = _best(model, [axes[name] for name in old], 0 * centre)[0]
        moved |= dict.fromkeys(self.undone[:1], 0.0)
        leaving = {
            key: self.source.unused({key[0]: self.source.without(*key)})
            for key in {(e.joins[0][0], e.drops) for e in amendments if e.drops is not None}
        }
        gains, steps = [], []
        for each in amendments:
            name, forced, held = names[each.direction(self.source)], {**moved}, {*self.undone}
            if each.drops is not None:
                forced[names[self._dropped(each)]] = -1.0
                held |= leaving[each.joins[0][0], each.drops]
            offset = 0 * centre
            for other, value in forced.items():
                offset[axes[other]] = space.joint.along(axes[other], np.array(value))
                offset[axes[other]] -= centre[axes[other]]
            gain, step = _best(model, [axes[n] for n in (*old, name) if n not in held], offset)
            unit = Tuning.widening * each.scale
            coefficient = float(np.clip(step[axes[name]] * unit, *each.bounds))
            if coefficient in each.bounds:
                offset[axes[name]] = coefficient / unit
                gain, step = _best(model, [axes[n] for n in old if n not in held], offset)
            gains.append((gain - at_rest, coefficient))
            steps.append(np.clip(step, -Tuning.longest_step, Tuning.longest_step))
        for each, pair, theta in zip(
            amendments, gains, space.theta_at(centre + steps), strict=True
        ):
            found = dict(zip(space.names, theta.tolist(), strict=True))
            yield Score(each, *pair, {name: found.get(name, v) for name, v in values.items()})

    def _dropped(self, amendment: Amendment) -> Direction:
        assert amendment.drops is not None
        term = self.source.terms(index := amendment.joins[0][0])[amendment.drops]
        return ((index, f"{term.sign} * ({term.text})"),)

    @property
    def _theta(self) -> Array:
        return self.problem.space.theta_of(self.values)


def _best(model: Quadratic, free: list[int], offset: Array) -> tuple[float, Array]:
    """The log of the quadratic model's integral over some axes from an offset, and its top."""
    gradient, curvature = model
    slopes = (gradient - curvature @ offset)[free]
    sizes, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
    sizes, step = np.maximum(np.abs(sizes), Tuning.least_curvature), offset.copy()
    step[free] = axes @ (slopes @ axes / sizes)
    gain = offset @ (gradient - curvature @ offset / 2) + slopes @ step[free] / 2
    return float(gain - np.log(sizes).sum() / 2), step
