from tests.support import sine_data, sine_model


def test_a_laplace_posterior_claims_no_chains_and_no_convergence():
    posterior = sine_model(inference="laplace", random_state=0).fit(*sine_data()).posterior_
    summary, statistics = posterior.summary(), ["ess_bulk", "ess_tail", "r_hat"]
    assert list(summary) == ["mean", "sd", "q5", "q50", "q95", *statistics]
    assert summary[statistics].isna().all(axis=None)
    assert summary.drop(columns=statistics).notna().all(axis=None)
    assert "Laplace approximation" in str(summary)
    assert "Gaussian approximation" in repr(posterior) and "chains" not in repr(posterior)
