"""Observations, named parameters, default priors, and the mean and covariance."""
