"""Covariance matrices written out in full, and their Cholesky factors."""
