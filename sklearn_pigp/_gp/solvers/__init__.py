"""The exact likelihood of a physics-informed process, by dense matrices or by a Kalman filter.

Start with `solver.py`, the interface that both solvers share.
"""
