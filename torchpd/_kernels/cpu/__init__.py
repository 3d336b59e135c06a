"""Numba kernels for every TV variant and for the active sets of QPs."""

from .active_set import correct_multipliers, solve_on_active
from .regions import average_regions
from .reverse import unrolled_gradient
from .sweep import make_sweep

__all__ = [
    "average_regions",
    "correct_multipliers",
    "make_sweep",
    "solve_on_active",
    "unrolled_gradient",
]
