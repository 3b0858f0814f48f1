"""Initial-value problems: their first-order form, the integrator, and likelihoods."""
