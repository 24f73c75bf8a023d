"""Figures and curves that follow from a result. The command and the window use these same functions."""

from aosense.reports.analysis.reference import subtract
from aosense.reports.analysis.spot import Curves, encircled_energy, mtf
from aosense.reports.analysis.surface import Merit, Profiles, merit, profiles

__all__ = ["Curves", "Merit", "Profiles", "encircled_energy", "merit", "mtf", "profiles", "subtract"]
