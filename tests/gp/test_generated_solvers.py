"""Each solver against Cholesky's factor of a covariance matrix that SymPy wrote."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from sklearn_pigp import PhysicsInformedGPRegressor, SparsePIGPRegressor
from sklearn_pigp._groups.grouped_problem import GroupedProblem
from sklearn_pigp._problem.queries import Query
from sklearn_pigp._results.mixture import Mixture
from sklearn_pigp.priors import ByGroup, LogNormal
from tests.generators import generated, pick
from tests.generators.processes import Covariance, Factor, LinearModel
from tests.support import posed

NOISE = {"u": 0.2, "f": 0.5}
# The method adds this share to each variance, which shows once the prior dwarfs the noise.
JITTER = 1e-11


@dataclass
class Case:
    linear: LinearModel
    field: Covariance
    discrepancy: Covariance | None
    level: float
    given: list

    @classmethod
    def random(cls, rng, markov):
        linear = LinearModel.random(rng, 1 if markov else pick(rng, 1, 1, 2))
        added = Covariance([(0.4, [Factor(1.5, rng.uniform(0.2, 1), 1.0)])])
        field = Covariance.random(rng, linear.order, markov)
        return cls(linear, field, pick(rng, None, added), rng.normal(), pick(rng, [], [], ["f"]))

    def table(self, rng, count, exact=True):
        """Unsorted, with replicates, uneven noise, and perhaps an exact reading, given twice."""
        places = rng.uniform(0, 3, (max(count * 2 // 3, 1), len(self.linear.inputs)))
        X = pd.DataFrame(rng.choice(places, count), columns=self.linear.inputs)
        X["output"] = ["u", "f", *rng.choice(["u", "f"], count)][:count]
        X = X.assign(y=rng.normal(0, 1, count), scale=rng.choice([0.5, 1, 1, 2], count))
        known = X.iloc[[0, 0]].assign(t=-0.5, scale=0.0)
        return pd.concat([X, known], ignore_index=True) if exact and rng.random() < 0.3 else X

    def settings(self):
        added = self.discrepancy and self.discrepancy.kernel()
        fixed = {"mean": self.level, "noise": NOISE, "discrepancy": added, "given": self.given}
        return {"kernel": self.field.kernel(), "output_column": "output", **fixed}

    def covariance(self, left, right, values):
        matrix = self.linear.covariance(left, right, values, self.field)
        if self.discrepancy is None:
            return matrix
        lags = left[self.linear.inputs].to_numpy()[:, None] - right[self.linear.inputs].to_numpy()
        both = np.outer(left.output == "u", right.output == "u")
        return matrix + both * self.discrepancy.slope(lags, [0, 0])

    def solved(self, X, values, new, through=None, fitc=False):
        """log p(scored | known), and the mean and variance at `new`; `through` inducing rows."""
        X = X[~X.duplicated() | (X.scale > 0)]
        noise = (X.output.map(NOISE) * X.scale).to_numpy() ** 2
        matrix, cross = self.covariance(X, X, values), self.covariance(X, new, values)
        lost = np.zeros(len(X))
        if through is not None:
            inducing = self.covariance(through, through, values)
            factor = linalg.cholesky(inducing + JITTER * np.diag(inducing.diagonal()), lower=True)
            noise = noise + JITTER * matrix.diagonal()
            rows, query = (
                linalg.solve_triangular(factor, self.covariance(through, each, values), lower=True)
                for each in (X, new)
            )
            lost = matrix.diagonal() - (rows**2).sum(axis=0)
            matrix, cross = rows.T @ rows + np.diag(lost * fitc), rows.T @ query
        matrix = matrix + np.diag(noise)
        residuals = X.y.to_numpy() - self.linear.mean(X, values, self.level)
        known = (X.output.isin(self.given) | (X.scale == 0)).to_numpy()
        value = log_density(matrix, residuals) - log_density(
            matrix[known][:, known], residuals[known]
        )
        if through is not None and not fitc:
            value -= (lost / noise)[~known].sum() / 2
        gain = linalg.cho_solve(linalg.cho_factor(matrix), cross).T
        variance = self.covariance(new, new, values).diagonal() - (gain * cross.T).sum(axis=1)
        return value, self.linear.mean(new, values, self.level) + gain @ residuals, variance


def log_density(matrix, residuals):
    factor = np.linalg.cholesky(matrix)
    white = np.linalg.solve(factor, residuals)
    return -(white @ white + len(white) * np.log(2 * np.pi)) / 2 - np.log(factor.diagonal()).sum()


def some_values(rng):
    return dict(zip("ab", rng.uniform(0.3, 2, 2), strict=True))


def assert_same(found, expected):
    assert found[0] == pytest.approx(expected[0], rel=1e-5, abs=1e-5)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-5, atol=1e-5)


@generated(20)
def test_the_dense_and_the_state_space_solver(rng):
    solver = pick(rng, "dense", "state-space", "state-space")
    case, values = Case.random(rng, solver == "state-space"), some_values(rng)
    # From 150 rows, the dense solver may take a short cut through the matrix's rank.
    X, new = case.table(rng, pick(rng, 2, 9, 40, 260)), case.table(rng, 5, exact=False)
    model = PhysicsInformedGPRegressor(
        case.linear.operator(values), solver=solver, **case.settings()
    )
    problem = posed(model, X, X.y, X.scale)
    theta = problem.space.theta_of({})
    query = Query(new[case.linear.inputs].to_numpy(), (new.output == "f").to_numpy(int))
    found = problem.log_likelihood(theta)[0][0], *Mixture(problem, theta).moments(query)
    assert_same(found, case.solved(X, values, new))


@generated(12)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_sparse_solver(rng):
    case, values, fitc = Case.random(rng, False), some_values(rng), rng.random() < 0.5
    X, new = case.table(rng, pick(rng, 9, 40, 150), exact=False), case.table(rng, 5, exact=False)
    through = case.table(rng, 4, exact=False).assign(
        t=np.array([0.2, 1.1, 1.7, 2.9]) + rng.uniform(0, 0.1, 4)
    )
    inducing = {name: own[case.linear.inputs] for name, own in through.groupby("output")}
    model = SparsePIGPRegressor(
        case.linear.operator(values),
        approximation="fitc" if fitc else "vfe",
        inducing=inducing,
        optimize_inducing=False,
        **case.settings(),
    ).fit(X, X.y, X.scale)
    mean, std = model.predict(new, return_std=True)
    found = model.log_marginal_likelihood(), mean, std**2
    assert_same(found, case.solved(X, values, new, through, fitc))


@generated(15)
def test_the_stacked_and_the_filtered_groups(rng):
    solver = pick(rng, "dense", "state-space")
    case, sizes = (
        Case.random(rng, solver == "state-space"),
        rng.choice([2, 5, 6, 7, 30], pick(rng, 2, 6)),
    )
    tables, own = [case.table(rng, size) for size in sizes], [some_values(rng) for _ in sizes]
    X = pd.concat([table.assign(g=g) for g, table in enumerate(tables)]).sample(
        frac=1, random_state=rng
    )
    operator = case.linear.operator(dict.fromkeys("ab", ByGroup(LogNormal(1, 1))))
    model = PhysicsInformedGPRegressor(operator, solver=solver, group_column="g", **case.settings())
    problem = GroupedProblem.around(posed(model, X, X.y, X.scale))
    theta = problem.space.theta_of(
        {f"{n}[{g}]": v for g, values in enumerate(own) for n, v in values.items()}
    )
    by_group = problem.inner.by_run(problem.space.by_group(theta), 1).values[0]
    new = case.table(rng, 3, exact=False)
    for g, (table, values) in enumerate(zip(tables, own, strict=True)):
        query = Query(
            new[case.linear.inputs].to_numpy(),
            (new.output == "f").to_numpy(int),
            runs=np.full(3, g),
        )
        assert_same(
            (by_group[g], *Mixture(problem, theta).moments(query)), case.solved(table, values, new)
        )
