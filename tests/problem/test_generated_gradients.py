"""The gradient of every kind of problem, against finite differences of its values."""

from dataclasses import replace

import numpy as np

from sklearn_pigp._groups.grouped_problem import GroupedProblem, inner_of
from tests.generators import fits, generated, pick
from tests.support import posed


def assert_gradient(problem, truth, rng, steps=(1e-3, 1e-4, 1e-5), density=None):
    """Near the true values, along each shared axis and along one direction through the rest."""
    shared, size, guess = problem.space.shared, len(problem.space.learned), {}
    for space in (shared, inner_of(problem).space):
        central = space.theta_at(space.starts(np.full((1, len(space.learned)), 0.5)))[0]
        guess |= dict(zip(space.names, central, strict=True)) | truth
    values = {n: guess[n.partition("[")[0]] * rng.uniform(0.9, 1.1) for n in problem.space.learned}
    u = problem.space.coordinates(problem.space.theta_of(values))[0]
    directions = np.vstack([np.eye(size)[: len(shared.learned)], rng.normal(size=size) / size**0.5])
    density = density or problem.density()
    (value,), (gradient,) = density(u[None])
    assert np.isfinite(value), problem.space.theta_at(u[None])
    # A long step may cross a kink, and a short one drown in rounding. One of them must agree.
    differences = np.array(
        [
            np.subtract(*(density(u + h * directions, False)[0] for h in (step, -step)))
            / (2 * step)
            for step in steps
        ]
    )
    errors = np.abs(differences - directions @ gradient).min(axis=0)
    assert (errors < 1e-3 * (0.1 + np.abs(differences[0]))).all(), (problem.space.learned, errors)


def with_groups(problem):
    return GroupedProblem.around(problem) if problem.layout.groups else problem


@generated(30)
def test_integrated_problems(rng):
    case = fits.integrated(rng, pick(rng, 0, 0, 3), rtol=1e-10)
    X, y = case.data
    scales = (
        None if case.model.likelihood == "poisson" else pick(rng, None, rng.uniform(0.5, 2, len(X)))
    )
    assert_gradient(with_groups(posed(case.model, X, y, scales)), case.truth, rng)


@generated(30)
def test_gaussian_processes(rng):
    kind = pick(rng, "exact", "exact", "compiled", "grouped", "grouped", "sparse", "emulated")
    n_groups, settings = 3 * (kind == "grouped"), {"n_collocation": 8}
    case = (
        fits.emulated(rng)
        if kind == "emulated"
        else fits.process(rng, n_groups, kind == "sparse", **settings)
    )
    if "f" in case.outputs and rng.random() < 0.3:
        case.model.set_params(given=["f"])
    # Some readings are replicates, which the solvers merge.
    case.table = case.table.iloc[[*range(len(case.table)), 0, 0, 3]].reset_index(drop=True)
    case.table[case.outputs] += rng.normal(0, 0.03, case.table[case.outputs].shape)
    problem = posed(case.model, *case.data)
    if kind == "sparse":
        points = {name: np.linspace(0, 8, 5)[:, None] for name in problem.model.formulas}
        problem = replace(problem, inducing=points)
    density = problem.density(n_evaluations=10**6) if kind == "compiled" else None
    assert_gradient(with_groups(problem), case.truth, rng, density=density)
