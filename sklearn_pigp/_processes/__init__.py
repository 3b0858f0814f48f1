"""Gaussian processes: their covariances, and the solvers that several methods use."""
