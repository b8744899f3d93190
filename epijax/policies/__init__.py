"""Policies for `tune`: Equinox modules that keep their controls within bounds by construction.

For one of your own, subclass `epijax.Feedback` or `Timetable`.
"""

from ..model.policy import Timetable
from .feedback import Neural
from .threshold import Threshold
from .timetables import BangBang, Spline, Steps

__all__ = ["BangBang", "Neural", "Spline", "Steps", "Threshold", "Timetable"]
