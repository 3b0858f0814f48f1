"""The checks behind `diagnose()`, which judge a fit without knowing the true answer."""

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._base.resources import evaluating
from .._base.types import Array
from .._problem.problem import Problem
from .approximation import approximate, find_mode
from .group_checks import misfit_groups
from .identifiability import confounded_in_all, unidentified
from .outliers import find_outliers
from .prior_edges import leaning_estimates
from .report import Report
from .residual_checks import FAILED, misfit


def diagnose(problem: Problem, theta: Array, known: list[Finding]) -> Report:
    """Check the priors' edges, identifiability and the residuals, and report all the findings.

    `theta` holds one estimate or many draws. `known` is what fitting itself found, which heads the
    report and is not sought again.
    """
    space = problem.space.shared

    def named(findings: list[Finding], *kinds: str) -> set[str]:
        return {name for f in findings if f.kind in kinds for name in f.parameters}

    with evaluating(problem.size):
        middle = theta.mean(axis=0, keepdims=True)
        shared = problem.shared(problem.space.coordinates(middle)[0])
        u = space.coordinates(theta[:, : len(space.names)])
        centre = np.median(u, axis=0)
        if len(u) > 1:
            mode = find_mode(shared, centre)
            covariance = np.atleast_2d(np.cov(u.T))
        else:
            gaussian = approximate(shared, centre)
            mode, centre, covariance = gaussian.mean, gaussian.mean, gaussian.root @ gaussian.root.T
        # A given signal's noise is confined on purpose; what presses on it shows as a misfit.
        passed = named(known, "at_bound") | {f"noise.{name}" for name in problem.description.given}
        axes = [axis for axis, name in enumerate(space.learned) if name not in passed]
        widths = np.sqrt(covariance.diagonal())
        findings = [*known, *leaning_estimates(space, axes, centre, widths)]
        # Where a fit has failed, a flat likelihood says nothing about the data.
        if not any(finding.message.startswith(FAILED) for finding in known):
            # A function's level always trades off with the rest of it, and need not be determined.
            levels = {function.level for function in problem.description.functions.values()}
            skipped = levels | named(findings, "at_bound", "unidentified", "confounded")
            findings += unidentified(shared, mode, covariance, skipped)
            skipped |= named(findings, "unidentified")
            findings += confounded_in_all(shared.stand_ins(middle), skipped)
        at_peak = middle if len(u) == 1 or problem.space.each else space.theta_at(mode[None])
        left_out = problem.leave_one_out(at_peak)
        if not named(known, "outlier"):
            findings += problem.apply_check(at_peak, find_outliers)
        for check in (misfit_groups, misfit):
            findings += [finding for part in left_out for finding in check(problem, part)]
    return Report([*findings, *_confounded_parts(problem)])


def _confounded_parts(problem: Problem) -> list[Finding]:
    """Report each output with both a discrepancy and a bias, since readings see only the sum."""
    findings, shared = [], problem.space.shared
    for output, parts in problem.description.added.items():
        if len(pair := [f"{part}.{output}" for part in parts]) == 2:
            names = tuple(n for part in pair for n in shared.names if n.startswith(f"{part}."))
            message = (
                f"{listed(pair)} add to the same readings, so only their priors decide how much "
                "counts as real and is kept in predictions. Keep one, or give them kernels that "
                "differ for a physical reason."
            )
            findings.append(Finding("confounded", names, message))
    return findings
