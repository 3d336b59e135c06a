"""Solvers for one block's update, and the choice among them by structure."""

from .base import Precision, Subproblem
from .choice import choose_solver, is_cheap_exactly

__all__ = ["Precision", "Subproblem", "choose_solver", "is_cheap_exactly"]
