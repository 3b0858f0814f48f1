"""The commonest priors as compiled code. Importing `mapping` loads Numba."""
