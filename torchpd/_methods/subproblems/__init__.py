"""Solvers for one block's update, and the choice among them by structure."""

from .base import Precision, Solvers
from .choice import choose_solver, has_large_sparse_operator, is_cheap_exactly, projector_for
from .iterative import InnerLoop, Iterative
from .newton import Projector

__all__ = [
    "InnerLoop",
    "Iterative",
    "Precision",
    "Projector",
    "Solvers",
    "choose_solver",
    "has_large_sparse_operator",
    "is_cheap_exactly",
    "projector_for",
]
