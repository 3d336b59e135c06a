"""Triton kernels for the stencil. See `_denoise.solve.fused` for the iteration.

No program reads what another one writes in the same launch: an iteration goes from one buffer to
another. Within a program, a barrier separates each pass from the next. No size selects a binary, so
the one that passed its trial is the one that runs.

Triton reads annotations at run time, so the modules with kernels do not postpone them.
"""

from .launcher import make_sweep, small_gradient, solve_small

__all__ = ["make_sweep", "small_gradient", "solve_small"]
