"""The method behind `ODERegressor`: calibrate an ordinary differential equation by solving it.

For each trial of the parameters, the equation is integrated numerically from its initial state, and
the readings are scored by how they scatter about that curve. The integrator also carries the
*sensitivities*, the curve's slopes in the parameters, which give the likelihood's gradient. A
Gaussian process enters only if the user adds a discrepancy or a bias to the curve.

Read `ode_problem.py` first: it joins the parts below. docs/method.md has the mathematics, under
"Integrated models".

- The surface: `ode_estimator.py`, and `simulation.py` for `simulate` and `log_likelihood`.
- The model: `ode_model.py` lists the parameters, with default priors scaled by `hints.py`.
- The curve: `first_order.py` turns the equations into a `Flow`, `landmarks.py` finds their jumps
  and pulses, `tape_writer.py` turns them into instructions, and `integrator.py` hands those to the
  compiled `engine`. `course.py` leads each solution, through any doses, rest and integrals.
- The likelihood: `residuals.py`, with `likelihoods.py` for independent readings, `correlated.py`
  for readings under a discrepancy or a bias, and `censored.py` for limits.
- The fit: `ode_search.py` finds the modes, and `accuracy.py` and `running_totals.py` check them.
- Predictions: `ode_conditional.py`, with `forecast.py`, `ode_marginals.py` and `positivity.py`.
"""
