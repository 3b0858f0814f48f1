"""The physics-informed Gaussian process for many rows, through inducing variables.

An exact Gaussian process takes time in the cube of its rows. A sparse one summarises the process by
its values at a few inducing points, and takes time in proportion to the rows. There are two such
approximations here: the fully independent training conditional (FITC) and the variational free
energy (VFE). Spitieris and Steinsland apply both to physics-informed priors, in "Bayesian
Calibration of Imperfect Computer Models using Physics-Informed Priors".

The model, the grid and the linearisation all come from `_gp`. Read `sparse_solver.py` first, for
the mathematics and its sources, and then `sparse_search.py`, which chooses the inducing points. The
rows may be in memory (`chunk_store.py`) or on a Dask cluster (`dask_store.py`).
"""
