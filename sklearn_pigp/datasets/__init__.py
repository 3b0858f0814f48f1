"""Simulated data with known answers, and published measurements."""

from ._published import fetch_angstrom_bar, fetch_patient, fetch_tclab
from ._simulated import heat_solution, make_heat, make_windkessel, windkessel_solution

__all__ = [
    "fetch_angstrom_bar",
    "fetch_patient",
    "fetch_tclab",
    "heat_solution",
    "make_heat",
    "make_windkessel",
    "windkessel_solution",
]
