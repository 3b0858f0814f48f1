"""Find what a Gaussian-process problem cannot learn, or cannot compute."""

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._processes.blocks import PriorMoments
from .linear_problem import LinearProblem


def uninformed(problem: LinearProblem) -> list[Finding]:
    """Find learned parameters that the likelihood ignores, whose estimates repeat their priors.

    Either no reading counts in the likelihood at all, or a parameter enters only outputs that were
    not measured.
    """
    model, space = problem.model, problem.space
    measured = [name for name, n in zip(model.outputs, problem.summary.count, strict=True) if n]
    noisy = zip(model.outputs, problem.summary.noisy_count, strict=True)
    if not any(n and name not in model.given for name, n in noisy):
        message = (
            "Every reading is exact or `given`, so none is scored, and the estimates just "
            "repeat their priors. To learn from noise-free readings, use noise=0 instead of "
            "noise_scale=0."
        )
        return [Finding("unidentified", space.learned, message)] if space.learned else []
    forms = [*map(model.form, measured), *(c.form for c in problem.system.constraints)]
    used = {space.source.get(name) for form in forms for name in form.symbols}
    used |= {space.source[n] for n in space.names if space.by_name[n].role != "physical"}
    idle = [n for n in problem.system.parameters if n in space.learned and n not in used]
    idle += [
        parameter.name
        for process, formula in model.formulas.items()
        if "." in process and process.split(".")[1] not in measured
        for parameter in formula.parameters
        if parameter.name in space.learned
    ]
    message = (
        f"Only {listed(measured)} was measured, and it does not depend on {listed(idle)}, "
        "whose estimates merely repeat their priors. Add readings of an output that they "
        "enter, or write the equation as a law. inspection.next_measurements(model, candidates) "
        "chooses among readings."
    )
    return [Finding("unidentified", tuple(idle), message)] if idle else []


def why_undefined(problem: LinearProblem) -> str:
    """A message that gives the likeliest reason why no starting point has a likelihood."""
    if found := first_undefined(problem, problem.space.central_theta()):
        place = zip(problem.system.inputs, found[1], strict=False)
        where = ", ".join(f"{name} = {value:g}" for name, value in place)
        return (
            f"The equation for {found[0]!r} is not finite at {where}. Multiply it through by "
            "what it divides by, or keep the readings, the domain and the priors to where its "
            "coefficients are finite."
        )
    return (
        "The likelihood could not be computed at any starting point. Check that no output has "
        "both zero noise and zero amplitude, and that your own kernel is positive definite."
    )


def first_undefined(problem: LinearProblem, theta: Array) -> tuple[str, Array] | None:
    """Find a row whose prior mean or variance is not finite at `theta`, a batch of one.

    The result is the row's label and its place in the user's inputs, or None if all are finite.
    """
    for rows in [*problem.constraints, *problem.model.rows(problem.readings)]:
        with np.errstate(all="ignore"):
            prior = PriorMoments(problem.model, theta, rows)
            moments = prior.mean(rows.points).value() + prior.variance(rows.points).value()
        for point in rows.points[~np.isfinite(moments[0])][:1]:
            return rows.label, problem.spec.warp.backward(point)
    return None
