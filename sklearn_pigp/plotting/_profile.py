"""Profile likelihoods."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._advice.inspected import fit_of
from .._advice.profiles import profile
from .._operators.parsing import as_list
from ._common import BLUE, GREY, LEGEND_STYLE, ORANGE, Display

# Values that span more than this factor are drawn on a logarithmic axis.
_WIDE = 20
_PANELS_PER_ROW = 4


class ProfileDisplay(Display):
    """A plot of profile likelihoods, each with the interval in which it stays above its threshold.

    Parameters
    ----------
    profiles : Bunch or list of them
        What `inspection.profile` returned. Call `plot` to draw them.
    """

    def __init__(self, profiles: Any) -> None:
        self.profiles = list(profiles) if isinstance(profiles, Sequence) else [profiles]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        name: Any = None,
        level: float = 0.95,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        ax: Any = None,
    ) -> Self:
        """Compute and draw profiles, with a panel for each.

        Parameters
        ----------
        estimator : fitted estimator
        name : str or list of str, optional
            The quantities; by default the learned physical parameters that all groups share.
        level, n_jobs, verbose
            As in `inspection.profile`.
        ax : Axes or array of Axes, optional
            One for each panel, or one to divide among them.
        """
        space = fit_of(estimator, "estimator").problem.space.shared
        physical = [each for each in space.shown if space.by_name[each].role == "physical"]
        if not (names := as_list(name) or physical or list(space.shown)):
            raise ValueError(
                "The model learns no shared parameter, so there is nothing to profile."
            )
        found = [profile(estimator, each, level, n_jobs=n_jobs, verbose=verbose) for each in names]
        return cls(found).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw, on new axes or on `ax`."""
        count = len(self.profiles)
        width = count if np.size(ax) == count and ax is not None else min(count, _PANELS_PER_ROW)
        axes = self._prepare(ax, -(-count // width), width, (3.8, 3.2)).ravel()
        for panel, each in zip(axes, self.profiles, strict=False):
            values, top = each.values, each.log_likelihood.max()
            fall, ends = each.threshold - top, np.clip([each.low, each.high], *values[[0, -1]])
            panel.plot(values, each.log_likelihood - top, ".-", color=BLUE)
            panel.axhline(fall, color=ORANGE, linestyle="--", linewidth=1)
            label = f"{100 * each.level:g}%: {_end(each.low)} to {_end(each.high)}"
            label = label.replace("open to open", "both ends open")
            panel.axvspan(*ends, color=GREY, alpha=0.12, linewidth=0, label=label)
            panel.set(xlabel=each.name, ylabel="log-likelihood, from its top")
            panel.set_ylim(1.4 * fall, -0.25 * fall)
            if 0 < _WIDE * values[0] < values[-1]:
                panel.set_xscale("log")
            else:
                panel.locator_params("x", nbins=4)
            panel.legend(loc="upper center", **LEGEND_STYLE)
        for spare in axes[count:]:
            spare.set_axis_off()
        return self


def _end(value: float) -> str:
    return f"{value:.4g}" if np.isfinite(value) else "open"
