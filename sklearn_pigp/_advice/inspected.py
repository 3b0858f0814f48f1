"""Get at an estimator's fit, and share the work of inspecting it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.utils.validation import check_is_fitted

from .._base.messages import holding_warnings
from .._base.progress import Progress
from .._base.types import Array
from .._estimator.calibrator import Calibrator
from .._estimator.fit_record import Fit
from .._parameters.space import Space

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def fit_of(model: Any, role: str = "model") -> Fit[Any]:
    """The fit of one of this package's estimators, or an error that says what to pass."""
    if not isinstance(model, Calibrator):
        raise ValueError(
            f"{role} must be a fitted estimator of this package, not {type(model).__name__}. From "
            "a pipeline pass its last step, from a search its best_estimator_, and for a Posterior "
            "the estimator that made it."
        )
    advice = f"{role} is not fitted yet. Call its fit first.".replace("%", "%%")
    check_is_fitted(model, msg=advice.removesuffix(".") + ": it is a new %(name)s.")
    return model._fit


def by_name(space: Space, point: Array) -> dict[str, float]:
    """The value of every parameter at a point."""
    return dict(zip(space.names, space.theta_at(point[None])[0].tolist(), strict=True))


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or not n_jobs):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")


def in_parallel(
    work: Callable[[_Item, Progress], _Result],
    items: Sequence[_Item],
    n_jobs: int | None,
    tick: Progress,
) -> list[_Result]:
    """Call `work(item, tick)` for each item through joblib, and list the results in order.

    The work meets models that the user never asked for, so its warnings are dropped. Another
    process cannot move this one's progress, so there each finished item counts once.
    """
    check_jobs(n_jobs)
    is_here, results = effective_n_jobs(n_jobs) == 1, []
    calls = (delayed(_quietly)(work, item, tick if is_here else Progress()) for item in items)
    for result in Parallel(n_jobs, return_as="generator")(calls):
        results.append(result)
        if not is_here:
            tick()
    return results


def _quietly(work: Callable[[_Item, Progress], _Result], item: _Item, tick: Progress) -> _Result:
    with holding_warnings():
        return work(item, tick)
