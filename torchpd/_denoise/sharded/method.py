"""The stencil on each rank's slices, in step with the others: the iterates of the whole problem."""

from __future__ import annotations

import math

import torch
import torch.distributed as dist
from torch import Tensor

from ..._base.host import widest_float
from ..._base.trees import tree_map_only
from ..._methods.loop import iterate
from ..._solution import Callback, Solution
from ..backends import sweep_backend
from ..problem.projections import Tangent
from ..problem.scaling import Extremes, Normalized, scale
from ..solve.fused import Buffers, TVMethod
from ..solve.iteration import TVProblem
from ..solve.running import Domain, Value
from .borders import Borders

_CHECKED_AT_ONCE = (
    1 << 18
)  # pixels, and a few slices: a check in torch takes ten times their memory


class InStep(TVMethod):
    """Iterates on a rank's slices with their borders, and refreshes those before they run out."""

    summed = False  # a kernel would count the borders too

    def __init__(self, problem: TVProblem, borders: Borders) -> None:
        super().__init__(problem, sweep_backend(problem, watched=True))
        self.borders = borders

    def _refresh(self, state: Buffers) -> None:
        self.borders.refresh(state.x, [t for t in (state.flow, state.carried) if t is not None])

    def advance(self, state: Buffers, done: int, count: int, live: Tensor | None) -> Buffers:
        # Ranks may get different stretches, as when one shows its progress, yet must refresh alike.
        end, reach = done + count, self.borders.reach
        while done < end:
            count = min(reach - done % reach, end - done)
            state, done = super().advance(state, done, count, live), done + count
            if done % reach == 0:
                self._refresh(state)
        return state

    def _sums_over(self, state: Buffers, first: int, end: int) -> Tensor:
        """The projection's sums over the slices from `first` to `end`, given their neighbours."""
        borders, projection = self.borders, self.problem.projection
        low, high = max(first - 1, borders.held.start), min(end + 1, borders.held.stop)

        def cut(tensor: Tensor) -> Tensor:
            is_shared = tensor.shape[borders.dim] == 1
            return tensor if is_shared else borders.narrowed(tensor, low, high - low)

        varying = {k: v for k, v in projection._asdict().items() if k not in ("geometry", "box")}
        window = projection._replace(**tree_map_only(Tensor, cut, varying))
        point = cut(self.problem.data), cut(state.x), cut(state.flow)
        return torch.stack(window.sums(*point, range(first - low, end - low)))

    def sums(self, state: Buffers) -> tuple[Tensor, Tensor]:
        """The sums over each rank's own slices, added up over the ranks."""
        borders, data = self.borders, self.problem.data
        self._refresh(state)
        totals = data.new_zeros(2, len(data), dtype=widest_float(data.device))
        stride = _CHECKED_AT_ONCE * len(borders.held) // data.numel() + borders.reach
        for first in borders.owned[::stride]:
            totals += self._sums_over(state, first, min(first + stride, borders.owned.stop))
        error, size = borders.team.reduced(totals)
        return error, size


class Sharded(Borders, Domain):
    """The domain of a signal whose first axis is dealt out. Its tensors include their borders."""

    is_whole = False

    def gathered(self, value: Value) -> list[Value]:
        self.team.agree()
        return self.team.gathered(value)

    def anywhere(self, mask: Tensor) -> Tensor:
        return self.team.reduced(mask.long()) > 0

    def scale(self, signal: Tensor, weight: Tensor) -> Normalized:
        def largest(values: Tensor) -> Tensor:
            """Over all ranks. NaN counts as infinite, since their maximum may drop it."""
            return self.team.reduced(
                values.nan_to_num(math.inf, math.inf, -math.inf), dist.ReduceOp.MAX
            )

        low, high, _, least, most = Extremes.of(signal, weight)
        total = self.inner(signal).flatten(2).sum(-1).to(widest_float(signal.device))
        mean = self.team.reduced(total) / (self.size * signal.shape[3:].numel())
        whole = -largest(-low), largest(high), mean.to(low), -largest(-least), largest(most)
        return scale(signal, weight, Extremes(*whole))

    def run(self, problem: TVProblem, callback: Callback | None = None) -> Solution:
        if isinstance(tangent := problem.projection, Tangent):  # ties are judged by their owner
            self.refresh(tangent.softness, [tangent.normal])
        method = InStep(problem, self)
        return iterate(method, method.batch, callback)
