"""Functions of a fitted estimator that say what to do next. They leave the estimator unchanged."""

from .._advice.comparison import compare
from .._advice.next_readings import next_measurements
from .._advice.profiles import profile
from .._advice.suggestions import suggest_terms
from ..plotting import ProfileDisplay
from ._html_report import report

__all__ = [
    "ProfileDisplay",
    "compare",
    "next_measurements",
    "profile",
    "report",
    "suggest_terms",
]
