"""A posterior with walls, thin ridges and two peaks, against Metropolis on the closed form."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import group_cases

MEDIANS = {"lag": 0.5, "ka": 1, "V": 10, "Cl": 0.1}


def metropolis_draws(data, rng, n_chains=48, n_sweeps=12_000):
    """Update each subject, each spread and the noise in turn, and the typical values exactly.

    A subject steps by a multiple of the gap between two chains of the other half, which follows
    ridges and jumps between peaks (ter Braak, 2006, on differential evolution Markov chains).
    """
    data = data[["id", "time", "amt", "dv"]].apply(pd.to_numeric, errors="coerce")
    data = data.assign(amt=data.groupby("id").amt.transform("max")).dropna(subset="dv")
    (subject, labels), (t, dose, y) = pd.factorize(data.id), data[["time", "amt", "dv"]].T.values
    members, n, prior = np.eye(len(labels))[subject], len(labels), np.log([*MEDIANS.values()])

    def curves(own):
        lag, ka, V, Cl = np.exp(own)[:, subject].transpose(2, 0, 1)
        since, ke = np.maximum(t - lag, 0), Cl / V
        return dose * ka / V / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))

    def likelihoods(curve, log_relative):
        variance = 0.25**2 + (np.exp(log_relative) * curve) ** 2
        return -((y - curve) ** 2 / variance + np.log(variance)) @ members / 2

    def accepts(gain):
        return -rng.exponential(size=gain.shape) < gain

    own = prior + rng.normal(0, 0.5, (n_chains, n, 4))
    spread, log_relative, kept = np.full((n_chains, 1, 4), 0.5), np.full((n_chains, 1), -2.0), []
    curve, halves = curves(own), np.arange(n_chains).reshape(2, -1)
    for sweep in range(n_sweeps):
        precision = 1 + n / spread**2
        typical = (prior + own.sum(axis=1, keepdims=True) / spread**2) / precision
        typical = rng.normal(typical, precision**-0.5)

        squares = ((own - typical) ** 2).sum(axis=1, keepdims=True)
        both = np.array([spread, spread * rng.lognormal(0, 0.3, spread.shape)])
        old, new = (1 - n) * np.log(both) - squares / (2 * both**2) - 2 * both**2
        spread = np.where(accepts(new - old), both[1], spread)

        both = log_relative, rng.normal(log_relative, 0.15)
        old, new = (
            likelihoods(curve, each).sum(axis=1, keepdims=True) - (each - np.log(0.1)) ** 2 / 4.5
            for each in both
        )
        log_relative = np.where(accepts(new - old), both[1], log_relative)

        if sweep < n_sweeps // 8 and sweep % 500 == 499:
            # A subject that is caught on a negligible peak starts again from the best chain's.
            heights = likelihoods(curve, log_relative.mean())
            is_caught = heights < heights.max(axis=0) - 12
            own = np.where(is_caught[..., None], own[heights.argmax(axis=0), range(n)], own)
            curve = curves(own)

        for now, others in (halves, halves[::-1]):
            # Subjects accept one by one, so each needs a pair of its own.
            first, second = own[rng.choice(others, (2, len(now), n)), range(n)]
            gaps = first - second + rng.normal(0, 0.01, first.shape)
            tried = own[now] + rng.choice([0.2, 0.6, 1.0], (len(now), n, 1)) * gaps
            tried_curve = curves(tried)
            old, new = (
                likelihoods(each_curve, log_relative[now])
                - (((each - typical[now]) / spread[now]) ** 2).sum(axis=2) / 2
                for each, each_curve in ((own[now], curve[now]), (tried, tried_curve))
            )
            moves = accepts(new - old)
            own[now] = np.where(moves[..., None], tried, own[now])
            curve[now] = np.where(moves[:, subject], tried_curve, curve[now])
        if sweep > n_sweeps // 4 and sweep % 10 == 0:
            logs = typical[:, 0], np.log(spread[:, 0]), log_relative, own.reshape(n_chains, -1)
            kept.append(np.hstack(logs))
    names = [*MEDIANS, *(f"{name}.spread" for name in MEDIANS), "noise.conc.relative"]
    names += [f"{name}[{label}]" for label in labels for name in MEDIANS]
    return pd.DataFrame(np.vstack(kept), columns=names)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*diverg")
def test_every_mean_and_width_of_the_logarithms_matches(reference_ode):
    model, X, y = group_cases.warfarin()
    expected = metropolis_draws(X, np.random.default_rng(0))
    posterior = model.set_params(random_state=0).fit(X, y).sample_posterior()
    assert posterior.summary(groups=True).r_hat.max() < 1.02
    found = pd.DataFrame({name: np.log(posterior[name]).ravel() for name in expected})
    np.testing.assert_allclose((found.mean() - expected.mean()) / expected.std(), 0, atol=0.15)
    # Some tails are so long that a standard deviation would rest on a handful of draws.
    widths = [each.quantile(0.95) - each.quantile(0.05) for each in (found, expected)]
    np.testing.assert_allclose(*widths, rtol=0.15)
