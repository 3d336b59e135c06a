"""Numba kernels for every TV variant."""

from .driver import NumbaSweep as make_sweep
from .lean import solve_lean
from .lines import solve_lines
from .regions import average_regions
from .reverse import unrolled_gradient
from .small import solve_small

__all__ = [
    "average_regions",
    "make_sweep",
    "solve_lean",
    "solve_lines",
    "solve_small",
    "unrolled_gradient",
]
