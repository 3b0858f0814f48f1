"""Kennedy and O'Hagan's method, which calibrates a simulator through an emulator of it.

The user's simulator is a black box that can be called only a few times, and each call is a
simulation. An emulator, a Gaussian process over both the inputs and the parameters, stands in for
it everywhere else. A reading is the emulator at the unknown true parameters, plus a discrepancy and
noise. The source is Kennedy and O'Hagan, "Bayesian Calibration of Computer Models" (2001).

Read `emulator_model.py` first, for the model. `emulator_estimator.py` plans and makes the
simulations. The solver and the search come from `_gp`.
"""
