"""The compiled Kalman filter. Importing its modules loads Numba."""
