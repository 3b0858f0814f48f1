"""The physics-informed Gaussian process for many rows, through inducing variables."""
