"""Plots in scikit-learn's Display style.

Each `from_estimator` takes a fitted estimator or a `Posterior`, draws, and returns the display.
"""

from .._base.settings import publish
from ._curves import ComponentsDisplay, FitDisplay, InducingPointsDisplay
from ._field import FieldDisplay
from ._function import FunctionDisplay
from ._group_values import GroupsDisplay
from ._posterior import PosteriorDisplay
from ._profile import ProfileDisplay
from ._residuals import ResidualsDisplay
from ._waterfall import WaterfallDisplay

__all__ = [
    "ComponentsDisplay",
    "FieldDisplay",
    "FitDisplay",
    "FunctionDisplay",
    "GroupsDisplay",
    "InducingPointsDisplay",
    "PosteriorDisplay",
    "ProfileDisplay",
    "ResidualsDisplay",
    "WaterfallDisplay",
]

publish(__name__, *(globals()[name] for name in __all__))
