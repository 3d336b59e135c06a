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
from ..._solution import Solution, Status
from ..problem.projections import Ball
from ..problem.scaling import Normalized
from ..solve.chains import write_multipliers
from ..solve.steps import Steps, Window
from .driver import NO_STOPS, Driver
from .work import Array, TVWork, aligned_zeros, flat, work_of

_LEAN_TOL_SHARE = 0.95  # that chains aim at, which leaves room for the rounding in their last pass
_LAST_PASS = 0, 1, 1  # a row of the table, without a penalty


def _by_stencil(work: TVWork, steps: Steps) -> tuple[Array, ...]:
    """Solves with a byte per norm in place of t. Returns the status, iterations and residual."""
    layout = work.layout
    groups = len(work.data) // (layout.channels or 1)
    groups *= 1 if layout.isotropic else len(layout.axis_weights)
    excess = np.zeros(groups + VECTOR_BYTES, np.uint8)  # rows are read in whole vectors
    return Driver(work._replace(excess=excess), False, steps.settings.tol).finish(steps)


def _by_chains(work: TVWork, steps: Steps) -> tuple[Array, ...]:
    """Solves volumes by lean chains. Returns the status, iterations and residual.

    Those only estimate the gap, so the ordinary check judges the start and the returned point.
    """
    layout, dtype, tol = work.layout, work.data.dtype, steps.settings.tol
    assert work.flow is not None
    flows = work.flow.reshape(-1, 3, layout.slabs, layout.rows, layout.width)
    carried = aligned_zeros(len(work.data), dtype)
    work, row = work._replace(carried=carried), np.array([_LAST_PASS], dtype)
    ordinary, check = Driver(work, True, tol), Window(row, 0, np.zeros(1, np.int64))
    ordinary.advance(check)  # chains skip row 0, so this only checks
    units = np.flatnonzero(ordinary.verdicts.status == Status.MAX_ITER.value)
    for unit in units:
        targets = flows[unit, :1], carried.reshape(flows[:, :1].shape)[unit]
        write_multipliers(flows[unit, None], layout.axis_weights, targets)
    lean = Driver(work._replace(layout=layout._replace(lean=True)), True, _LEAN_TOL_SHARE * tol)
    lean.finish(steps, units)
    lean.advance(Window(row, 2, NO_STOPS), units)
    ordinary.advance(check)
    return ordinary.verdicts._replace(iterations=lean.verdicts.iterations).outcome()


def solve_lean(
    ball: Ball, signal: Tensor, scaled: Normalized, flow: Tensor | None, steps: Steps
) -> Solution:
    """Solves in the solver's units, reading the data from the user's `signal`.

    The flow and `scaled.data` hold the start, and are overwritten if they are contiguous.
    """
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
