"""Convex optimization problems as PyTorch layers."""

from . import operators, schedules, terms
from ._layers.general import LADMM, LALM
from ._layers.tv_denoise import TVDenoise
from ._solution import ConvergenceWarning, Solution, SolveError, Status

__version__ = "0.1.0"
