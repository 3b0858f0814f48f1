"""The joint Gaussian process that the equations imply, and the rows that enforce its laws.

Start with `gp_model.py`, which builds the prior. `grid.py` places the points at which laws and
conditions are enforced, and `constraint_rows.py` turns those points into rows of the covariance.
"""
