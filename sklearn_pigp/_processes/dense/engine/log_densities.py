"""The dense likelihood and the moments of its gradient, in one call for many parameter vectors.

For each vector, a first sweep over the tapes computes the entries of the mean and the covariance K.
These are factorised, and each entry is replaced by the log-density's slope in it. A second sweep
uses those slopes as weights, and sums the moments from which the gradient follows.
"""

import math

from ...._base.compiling import compiled, entry_point
from ...._base.types import Array
from .plan import COEFFICIENTS, ENTRIES, MOMENT_CODE, MOMENTS, VALUE_CODE, WIDTH, Plan, Work
from .row_machine import add_scaled, dot, replay_rows
from .tiles import factorise, minus_precision


@entry_point
def log_densities(
    plan: Plan, work: Work, coefficients: Array, values: Array, moments: Array
) -> None:
    """Fill `values` and `moments` for each row of `coefficients`.

    `moments` must start as zeros. The values lack the Gaussian's constant.
    """
    terms = plan.terms
    for member in range(len(values)):
        for sweep in range(2):
            for term in range(len(terms) - 1):
                own, after = terms[term], terms[term + 1]
                begin, end = (
                    (own[MOMENT_CODE], after[VALUE_CODE])
                    if sweep
                    else (own[VALUE_CODE], own[MOMENT_CODE])
                )
                if begin < end:
                    replay_rows(
                        plan.code[begin:end],
                        coefficients[member, own[COEFFICIENTS] :],
                        plan.data,
                        own[ENTRIES],
                        work.registers,
                        work.entries[own[ENTRIES] : after[ENTRIES]],
                        moments[member, own[MOMENTS] : after[MOMENTS] * sweep],
                    )
            if not sweep:
                values[member] = _solve(plan, work)
                _weigh(plan, work)


@compiled
def _solve(plan: Plan, work: Work) -> float:
    """Assemble and factorise K, and return the log-density of the residuals r.

    This leaves α = K⁻¹r in `work.vectors`, in two parts: that of the known rows alone, and the
    rest.
    """
    upper, inverse, entries, size = work.upper, work.inverse, work.entries, len(plan.values)
    residuals, scored, known = work.vectors[0], work.vectors[1], work.vectors[2]
    for row in range(len(upper)):
        for column in range(upper.shape[1]):
            upper[row, column] = 0.0
        upper[row, row] = 1.0
        residuals[row] = scored[row] = known[row] = 0.0
    for cell in range(len(plan.cells)):
        upper[plan.cells[cell, 0], plan.cells[cell, 1]] = entries[plan.cells[cell, 2]]
    for row in range(size):
        variance = upper[row, row] * (1 + plan.jitter[row]) + entries[plan.added[row]]
        upper[row, row] = 1.0 if variance == 0 and row < plan.n_known else variance
        residuals[row] = plan.values[row] - entries[plan.means[row]]
    factorise(upper, inverse, len(upper))
    total = 0.0
    for row in range(size):
        count = row - row % WIDTH + WIDTH
        z = dot(inverse[row], residuals, count)
        add_scaled(known if row < plan.n_known else scored, z, inverse[row], count)
        total += 0.0 * z if row < plan.n_known else math.log(inverse[row, row]) - z * z / 2
    return total


@compiled
def _weigh(plan: Plan, work: Work) -> None:
    """Replace each entry by the slope of the log-density in it."""
    upper, entries, scored, known = work.upper, work.entries, work.vectors[1], work.vectors[2]
    minus_precision(work.inverse, plan.n_known, len(plan.values), upper)
    for entry in range(len(entries)):
        entries[entry] = 0.0
    for row in range(len(plan.values)):
        line, count = upper[row], len(plan.values)
        add_scaled(line[row:], scored[row] + known[row], scored[row:], count - row)
        if plan.n_known:
            add_scaled(line[row:], scored[row], known[row:], count - row)
        entries[plan.means[row]] += scored[row]
        entries[plan.added[row]] += line[row] / 2
        line[row] *= (1 + plan.jitter[row]) / 2
    for cell in range(len(plan.cells)):
        entries[plan.cells[cell, 2]] += upper[plan.cells[cell, 0], plan.cells[cell, 1]]
