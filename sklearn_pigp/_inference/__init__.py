"""Optimise, approximate or sample a log-density. Nothing here knows what it describes.

A point, u, is a vector of unconstrained coordinates in which each prior has a width near 1, so step
sizes and distances can be plain numbers. `optimize` and `scoring` find modes, `laplace` fits a
Gaussian at one, and `nuts` samples, in coordinates that `transport` provides.
"""
