"""Reasons to doubt a fit that has unknown functions."""

from collections.abc import Mapping

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._problem.described import LearnedFunction
from .climbing import FunctionFit
from .function_problem import Ranges
from .stand_in import likelihood_near


class Tuning:
    # To see what the equation itself leaves open, a function's prior is made this many times wider.
    loosening = 100.0
    # A parameter is stood in for if that leaves it less than this share of its precision, as if its
    # interval had become five times as wide.
    share_left = 0.04
    # As a share of a range: an overshoot that the fit's errors, or sampling the path, can explain.
    slack = 0.05


def stood_in_for(fit: FunctionFit) -> list[Finding]:
    """Report the parameters whose effect a change in a function could make up for.

    Such a parameter seems determined only as far as the function's prior holds it. So its precision
    is compared with the function known, as fitted, and all but free.
    """
    space, functions = fit.problem.space.shared, fit.inner.functions
    point, information = (
        fit.mode.point[None, : len(space.learned)],
        likelihood_near(fit.problem, fit.theta[0])[1],
    )
    # In these coordinates every prior has a precision of about 1.
    scaling = np.diag(space.joint.map(point).value_slope[0])
    weights = space.weight_axes
    scaling[np.ix_(weights, weights)] = functions.prior.root(fit.problem.space.names, fit.theta[0])
    of_priors, information = space.joint.curvature(point)[0], scaling.T @ information @ scaling
    levels = [each.level for each in functions.described.values()]
    named = [a for a in space.physical if space.learned[a] not in levels]
    named = [a for a in named if space.by_name[space.learned[a]].role == "physical"]

    def precisions(function: LearnedFunction, width: float) -> np.ndarray:
        """What the readings add to each named parameter's, with the function's prior so wide."""
        own = np.isin(space.learned, [function.level, *function.weights])
        factors = np.where(own, width, 1.0)
        sizes, axes = np.linalg.eigh(information * np.outer(factors, factors) + np.diag(of_priors))
        variances = axes[named] ** 2 @ (1 / np.maximum(sizes, of_priors.min()))
        return np.maximum(1 / variances - of_priors[named], 0)

    findings = []
    for name, function in functions.described.items() if named else ():
        known, fitted, free = (precisions(function, w) for w in (0.0, 1.0, Tuning.loosening))
        is_lost = free < np.maximum(Tuning.share_left * fitted, of_priors[named])
        is_lost &= (free < Tuning.share_left * known) & (known > of_priors[named])
        is_lost &= ~np.isin(np.array(space.learned)[named], [*functions.only_start(name)])
        if lost := tuple(space.learned[axis] for axis in np.array(named)[is_lost]):
            message = (
                f"The function {name!r} can stand in for {listed(lost)}: the readings barely tell "
                "them apart, so only the priors decide how they share their effect. Fix the "
                "parameter at a known value, or measure another output. Predictions of what was "
                "measured are not affected."
            )
            findings.append(Finding("confounded", lost, message))
    return findings


def beyond_domains(functions: Mapping[str, LearnedFunction]) -> list[Finding]:
    """Report each function whose argument leaves its domain in the fit itself."""
    return [
        Finding(
            "misfit",
            (),
            f"The fit takes the argument of {name!r} to {value:.4g}, outside its domain, which "
            f"runs from {each.domain[0]:.4g} to {each.domain[1]:.4g}. There the function is only "
            "roughly resolved. Give the Unknown a wider domain, or check the units.",
        )
        for name, each in functions.items()
        if (value := _farthest(each.reached, each.domain)) is not None
    ]


def beyond_data(functions: Mapping[str, LearnedFunction], ranges: Ranges) -> list[str]:
    """A warning for each function whose argument a prediction takes further than the data did."""
    return [
        f"This prediction takes the argument of {name!r} to {value:.4g}, but the data reached only "
        f"from {each.reached[0]:.4g} to {each.reached[1]:.4g}. Beyond that the function rests on "
        "its prior, so ask for the band too, or fit readings that go as far."
        for name, each in functions.items()
        if name in ranges and (value := _farthest(ranges[name], each.reached)) is not None
    ]


def _farthest(ends: tuple[float, float], bounds: tuple[float, float]) -> float | None:
    """The end that lies clearly outside the bounds, if either does."""
    excess = bounds[0] - ends[0], ends[1] - bounds[1]
    slack = Tuning.slack * (bounds[1] - bounds[0]) + 1e-9 * abs(bounds[1])
    return ends[int(np.argmax(excess))] if max(excess) > slack else None
