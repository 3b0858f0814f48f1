"""The compiled Kalman filter. Only `sweep_records` can be imported without loading Numba."""
