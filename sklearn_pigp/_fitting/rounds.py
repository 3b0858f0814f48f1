"""Decide how many rounds of starts a search makes, from how well their results agree."""

import math

from .waterfall import Waterfall

# The starts of the first automatic round, and a bound on the number of rounds.
FIRST_STARTS, MOST_ROUNDS = 8, 12


class Tuning:
    # A search that agrees with itself, or finds nothing, ends after so many rounds at the latest;
    # or after the second number of rounds in which the best gained less than the third.
    usual_rounds, patience, least_gain = 5, 2, 1
    # If this share of the starts reaches the best fit, there is hardly another.
    nearly_all = 0.6
    # Otherwise it takes at least so many starts, times the square of the number of parameters. Then
    # this share must have reached it; or so many, if the later half of the search gained nothing.
    fewest_per_square, sure_share, sure_count = 0.5, 0.2, 3
    # Failing that, rounds go on up to so many starts times that square, and up to the second
    # number, and while the starts times the work of an evaluation stay below the third.
    most_per_square, most_starts, most_work = 2, 500, 1e5


class Rounds:
    """The `sizes` of the rounds that a search may make, and whether those so far are enough.

    `work` stands for the cost of an evaluation: states × runs × parameters.
    """

    def __init__(self, n_restarts: int | str, n_parameters: int, work: float) -> None:
        square, self.sizes = n_parameters**2, [FIRST_STARTS]
        wanted = min(Tuning.most_per_square * square, Tuning.most_starts)
        while (count := sum(self.sizes)) * work < Tuning.most_work:
            if (is_extra := len(self.sizes) >= Tuning.usual_rounds) and count >= wanted:
                break
            self.sizes.append(max(2 * FIRST_STARTS, count // 2 * is_extra))
        if n_restarts != "auto":
            self.sizes = [int(n_restarts) + 1]
        self._fewest, self._best = Tuning.fewest_per_square * square, -math.inf
        self._n_rounds = self._n_idle = self._starts_at_last_gain = 0
        self.is_sure = self.is_spent = False

    def note(self, waterfall: Waterfall) -> None:
        """Take in one more round.

        The search `is_sure` if enough starts have found its best fit. It `is_spent` if that fit's
        own faults are no longer a reason to go on.
        """
        self._n_rounds += 1
        n_tried, heights = sum(self.sizes[: self._n_rounds]), waterfall.heights
        if heights and heights[0] >= self._best + Tuning.least_gain:
            self._starts_at_last_gain = n_tried
        else:
            self._n_idle += bool(heights)
        self._best, n_found = max([self._best, *heights]), waterfall.n_at_top
        is_repeated = n_found >= Tuning.sure_count and n_tried >= 2 * self._starts_at_last_gain
        self.is_sure = n_found >= Tuning.nearly_all * n_tried or (
            n_tried >= self._fewest and (is_repeated or n_found >= Tuning.sure_share * n_tried)
        )
        self.is_spent = self._n_idle >= Tuning.patience or self._n_rounds >= Tuning.usual_rounds
