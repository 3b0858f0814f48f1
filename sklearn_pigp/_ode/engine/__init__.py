"""The compiled integrator: one program that solves every equation by interpreting its tape.

Read `records.py` first, for the arrays that all the other files share, and then `loop.py`, which
joins the parts together:

- `machine.py` executes the tape, which is the equation written as integer instructions. On a mesh
  each of those covers many cells, through `sweeps.py`. `reporting.py` answers the queries.
- `steppers.py` takes a Runge–Kutta step, with the coefficients in `methods.py` and, for a stiff
  system, the linear algebra in `linear_solver.py`, `banded.py` and `patterned.py`. `series.py`
  steps a linear system exactly.
- `tolerances.py` says how large an error each state may have.
- `switches.py` handles jumps in the rates, `firing.py` jumps in the states, and `channels.py` the
  signals and doses.

`adjoint.py` is a second, small program, which goes back along the steps of a run for a gradient.

The compiled functions allocate nothing, so they pass results to each other through the scratch
arrays of a `Work`. Only `records.py` can be imported without loading Numba.
"""
