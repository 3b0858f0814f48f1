"""Compiled linear algebra. Only `plan` can be imported without loading Numba."""
