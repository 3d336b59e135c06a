"""Fused kernels. Nothing outside this package knows Numba or Triton."""

from . import stamp  # noqa: F401  (taken now, while the files match the loaded code)
from .backends import active_set_backend, regions_backend
from .running import run, run_unrolled

__all__ = ["active_set_backend", "regions_backend", "run", "run_unrolled"]
