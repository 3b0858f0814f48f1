"""Find the mode of a physics-informed process, with its grid and its linearisation.

The search is three nested loops. `collocation.py` refines the grid. On each grid,
`linearised_search.py` repeats the linearisation of any nonlinear terms. For each linearisation,
`gp_search.py` optimises the parameters. Start with `collocation.py`.
"""
