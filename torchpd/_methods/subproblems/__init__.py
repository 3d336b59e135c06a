"""Solvers for one block's update, and the choice among them by structure."""

from .base import Precision, Solvers
from .choice import choose_solver, has_large_sparse_operator, is_cheap_exactly

__all__ = ["Precision", "Solvers", "choose_solver", "has_large_sparse_operator", "is_cheap_exactly"]
