"""Fused kernels. Nothing outside this package knows Numba or Triton."""

from .backends import active_set_backend, backend_for
from .engine import FusedEngine

__all__ = ["FusedEngine", "active_set_backend", "backend_for"]
