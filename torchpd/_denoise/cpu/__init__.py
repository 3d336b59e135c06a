"""Numba kernels for every TV variant."""

from .regions import average_regions
from .reverse import unrolled_gradient
from .sweep import make_sweep

__all__ = [
    "average_regions",
    "make_sweep",
    "unrolled_gradient",
]
