"""Compiled linear algebra. Importing any of its modules loads Numba."""
