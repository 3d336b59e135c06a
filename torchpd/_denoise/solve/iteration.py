"""Algorithm 2 on min TV(y) + ½‖x − data‖² subject to Dx − y = 0: the stencil, in plain torch.

With y and λ eliminated, the state is x, the flow p, and t = βDx − λ, of which p is the projection.
An iteration takes its coefficients from a `Row` of the table of steps:

    e = data − Dᵀp − x;   u = hold·x + push·e;   x ← x + move·e
    t ← t + mix·(p − t) + Du;   p ← project(t)

Without relaxation, mix is 1 and a kernel does not store t. Row 0 only projects the start. Under
bounds the first line becomes

    s = confine(x + inverse·e) − x;   m = confine(x + stretch·s) − x
    u = hold·x + next_beta·m + gamma·s;   x ← x + m

The method "fft" updates x exactly, and for that divides e by I + c·DᵀD. c follows the row.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..._base.spectrum import Spectrum
from ..._methods.settings import Settings
from ..._solution import Callback
from ..._torch.solver import Pair
from ..problem.projections import Projection
from .steps import Row, steps_for


class TVProblem:
    """One batch of TV problems with its start (x and the flow) and its steps, for any backend."""

    def __init__(
        self, projection: Projection, data: Tensor, start: Pair, method: str, settings: Settings
    ) -> None:
        self.projection, self.geometry, self.data = projection, projection.geometry, data
        self.x, self.flow = projection.confine(data if start.x is None else start.x), start.dual
        self.method, self.settings = method, settings
        self.steps = steps_for(self.geometry, data.shape[2:], method, settings)

    def is_watched(self, callback: Callback | None) -> bool:
        """Whether something must see the iterates on the way, so that no kernel may run it all."""
        return callback is not None or bool(self.steps.rule.learned_steps and self.settings.tol)


def stencil_step(
    projection: Projection,
    data: Tensor,
    state: Sequence[Tensor],
    coefficients: Tensor,
    gram: Spectrum | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns x, p and t after one iteration. `gram` is DᵀD, given for an exact update of x."""
    (x, flow, carried), D = state, projection.difference()
    residual = data - D.adjoint(flow) - x
    if gram is not None:
        coefficients, factor = coefficients[:-1], coefficients[-1]
        residual = gram._replace(values=1 + factor * gram.values).divide(residual)
    row = Row(*coefficients)
    if projection.confines:
        step = projection.confine(x + row.inverse * residual) - x
        moved = projection.confine(x + row.stretch * step)
        push = row.next_beta * (moved - x) + row.gamma * step
    else:
        moved, push = x.addcmul(row.move, residual), row.push * residual
    carried = carried.lerp(flow, row.mix) + D(push.addcmul(row.hold, x))
    return moved, projection.project(carried, row.next_beta), carried
