"""The physics-informed Gaussian process (GP), solved exactly.

Each unknown function in the equations, called a field, gets a GP prior. A linear differential
operator turns a GP into another GP, so all the outputs are jointly Gaussian, and the physical
parameters appear in their mean and covariance. The parameters are then estimated like a kernel's
settings, and the equation is never solved. The source is Spitieris and Steinsland, "Bayesian
Calibration of Imperfect Computer Models using Physics-Informed Priors", which builds on Raissi,
Perdikaris and Karniadakis, "Machine Learning of Linear Differential Equations Using Gaussian
Processes" (2017).

This package adds two things to that method. Laws and conditions are enforced at the points of a
collocation grid. Nonlinear terms are linearised about a guess at the fields, written ū.

Read `gp_estimator.py` first, since it shows the steps of a fit. Then `model` builds the prior,
`solvers` computes its likelihood, `linear_problem.py` and `gp_problem.py` join the two for the
core, and `search` finds the best parameters.
"""
