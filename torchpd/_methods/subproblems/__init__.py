"""Solvers for one block's update, and the choice among them by structure."""

from .base import Precision, Solvers
from .choice import choose_solver, is_cheap_exactly
from .iterative import InnerLoop, Iterative

__all__ = [
    "InnerLoop",
    "Iterative",
    "Precision",
    "Solvers",
    "choose_solver",
    "is_cheap_exactly",
]
