"""The physics-informed Gaussian-process prior."""
