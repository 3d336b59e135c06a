"""Fused kernels. Nothing outside this package knows Numba or Triton."""

from .backends import active_set_backend, backend_for
from .running import run, run_unrolled

__all__ = ["active_set_backend", "backend_for", "run", "run_unrolled"]
