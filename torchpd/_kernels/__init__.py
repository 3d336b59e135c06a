"""Fused twins of the TV iteration. Nothing outside this package knows Numba or Triton."""

from .backends import Backend, backend_for
from .engine import FusedEngine

__all__ = ["Backend", "FusedEngine", "backend_for"]
