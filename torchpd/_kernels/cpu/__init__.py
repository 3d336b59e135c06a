"""Numba kernels for every TV variant."""

from ..._methods.tv.geometry import Geometry
from .regions import average_regions
from .reverse import unrolled_gradient
from .sweep import make_sweep

__all__ = ["average_regions", "make_sweep", "supports", "unrolled_gradient"]


def supports(geometry: Geometry) -> bool:
    return True
