"""Triton kernels for the stencil. See `_denoise.solve.fused` for the iteration.

No program reads what another one writes in the same launch: an iteration goes from one buffer to
another. Within a program, a barrier separates each pass from the next. No size selects a binary, so
the one that passed its trial is the one that runs.

Triton reads annotations at run time, so the modules with kernels do not postpone them. Triton 3.4
crashes the process on a `for` written directly inside a `while`, so such loops are in functions.
"""

import triton

if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 3):  # the first to take tuples
    raise ImportError(f"the kernels need Triton 3.3 (torch 2.7) or later, not {triton.__version__}")

from .launcher import TritonSweep as make_sweep
from .launcher import small_gradient, solve_small, unrolled_gradient

__all__ = ["make_sweep", "small_gradient", "solve_small", "unrolled_gradient"]
