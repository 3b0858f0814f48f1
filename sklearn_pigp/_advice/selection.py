"""Choose the readings that together shrink the determinant of some targets' covariance most.

Readings are added one at a time, and each is then exchanged for the best other until none can be
bettered (Meyer and Nachtsheim, 1995). All coordinates are standard normal before the new readings.
The first are shared, and each run has some more of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.progress import Progress
from .._base.types import Array
from .prospects import Prospects


class Tuning:
    # An exchange must gain this much in the log-determinant, and few rounds of them still do.
    least_gain, max_rounds = 1e-9, 30
    # Targets that are this close to a function of the others add nothing to the determinant.
    dependent = 1e-6


class Pick(NamedTuple):
    """A reading, by its run and its position among that run's prospects."""

    run: int
    position: int


class Target(NamedTuple):
    """A quantity's slopes in the shared coordinates, then in those of any `run` that owns it."""

    slopes: Array
    run: int | None = None


@dataclass(frozen=True)
class Selection:
    """The choice among the `prospects` of each run, of whose coordinates `n_shared` are shared."""

    prospects: Mapping[int, Prospects]
    targets: Sequence[Target]
    n_shared: int

    def best(self, count: int, tick: Progress) -> list[Pick]:
        """So many readings, in the order in which each adds most to those before it."""
        picks: list[Pick] = []
        for _ in range(count):
            tick()
            gains = self.gains(picks)
            picks.append(_highest(gains))
        for _ in range(Tuning.max_rounds if count > 1 else 0):
            before = set(picks)
            for _ in range(count):
                tick()
                old, *picks = picks
                new = _highest(gains := self.gains(picks))
                gain = gains[new.run][new.position] - gains[old.run][old.position]
                picks.append(new if gain > Tuning.least_gain else old)
            if set(picks) == before:
                break
        ordered: list[Pick] = []
        while picks:
            gains = self.gains(ordered)
            ordered.append(max(picks, key=lambda pick: gains[pick.run][pick.position]))
            picks.remove(ordered[-1])
        return ordered

    def deviations(self, picks: Sequence[Pick]) -> Array:
        """Each target's standard deviation after these readings."""
        return np.linalg.norm(self._after(picks)[0], axis=1)

    def gains(self, picks: Sequence[Pick]) -> dict[int, Array]:
        """By run, how much each further reading would lower the targets' log-determinant."""
        moves, columns, roots = self._after(picks)
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        _, sizes, basis = np.linalg.svd(moves / np.where(lengths, lengths, 1), full_matrices=False)
        basis, found = basis[sizes > Tuning.dependent], {}
        for run, prospects in self.prospects.items():
            chosen, size = [pick.position for pick in picks if pick.run == run], len(roots[run])
            added = prospects.further(chosen, np.arange(prospects.slopes.shape[1])) @ roots[run]
            seen, own = np.zeros((len(basis), size)), columns.get(run, np.arange(self.n_shared))
            seen[:, : len(own)] = basis[:, own]
            # What a reading tells of everything, less what it would if the targets were known.
            whole, of_targets = added @ added.mT + np.eye(added.shape[1]), added @ seen.T
            rest = whole - of_targets @ of_targets.mT
            found[run] = np.linalg.slogdet(whole)[1] - np.maximum(np.linalg.slogdet(rest)[1], 0)
            found[run][chosen] = -np.inf
        return found

    def _after(self, picks: Sequence[Pick]) -> tuple[Array, dict[int, Array], dict[int, Array]]:
        """The posterior after some readings, in new standard normal coordinates.

        It returns the targets' slopes in those; which of them each target's run has; and for each
        run a root of the covariance of its old coordinates.
        """
        count, size = self.n_shared, len(next(iter(self.prospects.values())).slopes)
        precision, untouched, own_roots = np.eye(count), np.eye(size), {}
        for run in {pick.run for pick in picks}:
            chosen = [pick.position for pick in picks if pick.run == run]
            information = self.prospects[run].information(chosen)
            own = information[count:, count:] + np.eye(size - count)
            follows = -np.linalg.solve(own, information[count:, :count])
            precision += information[:count, :count] + information[:count, count:] @ follows
            own_roots[run] = untouched.copy()
            own_roots[run][count:] = np.hstack([follows, _inverse_root(own)])
        shared = untouched.copy()
        shared[:count, :count] = _inverse_root(precision)
        owners = sorted({target.run for target in self.targets if target.run is not None})
        roots = {run: own_roots.get(run, untouched) @ shared for run in {*self.prospects, *owners}}
        firsts = count + (size - count) * np.arange(len(owners) + 1)
        columns = {run: np.r_[:count, firsts[i] : firsts[i + 1]] for i, run in enumerate(owners)}
        moves = np.zeros((len(self.targets), firsts[-1]))
        for row, (slopes, owner) in zip(moves, self.targets, strict=True):
            if owner is None:
                row[:count] = slopes @ shared[:count, :count]
            else:
                row[columns[owner]] = slopes @ roots[owner]
        return moves, columns, roots


def _inverse_root(precision: Array) -> Array:
    sizes, axes = np.linalg.eigh(precision)
    return np.asarray(axes / np.sqrt(np.maximum(sizes, 1)))


def _highest(gains: Mapping[int, Array]) -> Pick:
    run = max(gains, key=lambda run: gains[run].max())
    return Pick(run, int(gains[run].argmax()))
