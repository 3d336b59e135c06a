"""Converging on a large image or volume with little more memory than x and the flow take.

x starts in the scaled data's place, and the kernels scale the user's own as they read it. The
stencil carries a byte per norm; see `excess`. Chains keep no flow along the first axis, where x
shows its knots, and use that place for a multiplier until one last pass writes the flow.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._jit.lanes import VECTOR_BYTES
from ..._solution import Solution
from ..problem.projections import Ball
from ..problem.scaling import Scaled
from ..solve.chains import write_multiplier
from ..solve.steps import Steps, Window
from .checked_run import status_of
from .driver import NO_STOPS, Driver
from .work import Work, aligned_zeros, flat, work_of

_MARGIN = 0.95  # of `tol`, for the rounding in the last pass of chains
_LAST_PASS = 0, 1, 1  # a row of the table, without a penalty


def _by_stencil(work: Work, steps: Steps) -> tuple[np.ndarray, ...]:
    layout = work.layout
    groups = len(work.data) // (layout.channels or 1)
    groups *= 1 if layout.isotropic else len(layout.axis_weights)
    excess = np.zeros(groups + VECTOR_BYTES, np.uint8)  # rows are read in whole vectors
    driver = Driver(work._replace(excess=excess), False, torch.get_num_threads())
    return driver.finish(steps, np.arange(driver.units), steps.settings.tol)


def _by_chains(work: Work, steps: Steps) -> tuple[np.ndarray, ...]:
    """The verdict is that of the ordinary check, on the point that is returned."""
    dtype, tol, threads = work.data.dtype, steps.settings.tol, torch.get_num_threads()
    assert work.x is not None and work.flow is not None
    state = work.x, work.flow, aligned_zeros(len(work.data), dtype)
    work, row = work._replace(carried=state[2]), np.array([_LAST_PASS], dtype)
    judge = Driver(work, True, threads)

    def residuals() -> np.ndarray:
        check = Window(row, 0, np.zeros(1, np.int64))  # chains skip the row of the start
        gap, value = judge.advance(state, np.arange(judge.units), check).T
        with np.errstate(over="ignore"):  # at the start the value may be zero
            return (gap / np.maximum(value, np.finfo(float).tiny)).astype(dtype)  # type: ignore[no-any-return]

    units, shape = np.flatnonzero(residuals() > tol), work.layout[:3]
    for unit in units:
        flows, second = state[1].reshape(-1, 3, *shape)[unit], state[2].reshape(-1, *shape)[unit]
        for axis, target in ((1, flows[0]), (2, second)):
            write_multiplier(flows[axis], axis, work.layout.axis_weights[axis], target)
    driver = Driver(work._replace(layout=work.layout._replace(lean=True)), True, threads)
    driver.finish(steps, units.copy(), _MARGIN * tol)
    driver.advance(state, units, Window(row, 2, NO_STOPS))
    residual = residuals()
    return status_of(residual, tol), driver.verdicts.iterations, residual


def solve_lean(
    ball: Ball, signal: Tensor, scaled: Scaled, flow: Tensor | None, steps: Steps
) -> Solution:
    """The flow and `scaled.data` hold the start, and are overwritten if they are contiguous."""
    x, is_chains = scaled.data.contiguous(), steps.method == "chains"
    if ball.confines:
        x.clamp_(*ball.bounds(x))
    if flow is not None and is_chains:
        flow.clamp_(-ball.radius, ball.radius)
    flow = x.new_zeros(ball.geometry.field_shape(x.shape)) if flow is None else flow.contiguous()
    affine = torch.stack(torch.broadcast_tensors(scaled.center, 1 / scaled.scale), -1)
    work = work_of(ball, signal)._replace(x=flat(x), flow=flat(flow), affine=flat(affine))
    outcome = (_by_chains if is_chains else _by_stencil)(work, steps)
    return Solution(x, flow, *map(torch.from_numpy, outcome))
