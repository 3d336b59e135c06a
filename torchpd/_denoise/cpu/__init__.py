"""Numba kernels for every TV variant."""

from .regions import average_regions
from .reverse import unrolled_gradient
from .small import solve_small
from .sweep import make_sweep

__all__ = ["average_regions", "make_sweep", "solve_small", "unrolled_gradient"]
