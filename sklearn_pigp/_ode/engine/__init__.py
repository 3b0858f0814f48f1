"""The compiled integrator. Only `records` can be imported without loading Numba."""
