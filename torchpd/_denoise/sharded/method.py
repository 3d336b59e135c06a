"""The stencil on each rank's slices, in step with the others: the iterates of the whole problem."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..._base.host import widest_float
from ..backends import sweep_backend
from ..problem.projections import Projection
from ..solve.fused import Buffers, Fused
from ..solve.iteration import InTorch, TVMethod, TVProblem
from .borders import Borders

_CHECKED_AT_ONCE = 1 << 18  # pixels, or a few slices: a check in torch takes ten times their memory
_LEAST_CHECKED = 8


def _window(projection: Projection, dim: int, first: int, count: int, held: int) -> Any:
    def cut(tensor: Tensor) -> Tensor:
        return tensor.narrow(dim, first, count) if tensor.shape[dim] == held else tensor

    varying = {k: v for k, v in projection._asdict().items() if k not in ("geometry", "box")}
    return projection._replace(**tree_map_only(Tensor, cut, varying))


class InStep(TVMethod[Any]):
    """A rank without slices only takes part in the sums."""

    def __init__(self, problem: TVProblem, borders: Borders) -> None:
        super().__init__(problem)
        self.borders, self.local = borders, self._local() if borders.held else None
        self.stale = 0  # iterations since the borders were refreshed

    def _local(self) -> TVMethod[Any]:
        if (backend := sweep_backend(self.problem, watched=True)) is None:
            return InTorch(self.problem)
        return Fused(self.problem, backend.make_sweep, summed=False)

    def _refreshed(self, state: Any) -> Any:
        tensors = [t for t in tree_leaves(state) if isinstance(t, Tensor) and t.ndim > 1]
        self.borders.refresh(tensors)
        self.stale = 0
        for field in state[1:] if isinstance(state, Buffers) else ():
            if field is not None:
                self.borders.seal(field)
        return state

    def start(self) -> Any:
        return self._refreshed(self.local and self.local.start())

    def advance(self, state: Any, done: int, count: int, live: Tensor | None) -> Any:
        """Ranks may cut the run into different stretches, as when one shows its progress."""
        end, most = done + count, self.borders.depth - 1
        while done < end:
            count = min(most - self.stale, end - done)
            state = self.local and self.local.advance(state, done, count, live)
            done, self.stale = done + count, self.stale + count
            state = self._refreshed(state) if self.stale == most else state
        return state

    def answer(self, state: Any) -> tuple[Tensor, Tensor]:
        if self.local:
            return self.local.answer(state)
        data = self.problem.data
        return data, data.new_zeros(self.problem.geometry.field_shape(data.shape))

    def sums(self, state: Any) -> tuple[Tensor, Tensor]:
        borders, data = self.borders, self.problem.data
        state = self._refreshed(state) if self.stale else state
        tensors, dim, held = (data, *self.answer(state)), borders.dim, len(borders.held)
        totals = data.new_zeros(2, len(data), dtype=widest_float(data.device))
        stride = max(_CHECKED_AT_ONCE * held // max(data.numel(), 1), _LEAST_CHECKED)
        end = borders.first + len(borders.owned)
        for first in range(borders.first, end, stride):
            count = min(stride, end - first)
            low, high = max(first - 1, 0), min(first + count + 1, held)
            window = _window(self.problem.projection, dim, low, high - low, held)
            parts = (tensor.narrow(dim, low, high - low) for tensor in tensors)
            totals += torch.stack(window.sums(*parts, range(first - low, first - low + count)))
        error, size = borders.team.reduced(totals)
        return error, size
