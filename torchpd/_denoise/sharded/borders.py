"""A rank's slices of a signal, with copies of its neighbours' on both sides."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._torch.layout import extent
from ..._torch.ranks import Team
from ..problem.geometry import Geometry

_LEAST_DEPTH = 2  # for one iteration between refreshes


class _Run(NamedTuple):
    """Consecutive slices of a border: who owns them, and their first index there and here."""

    owner: int
    source: int
    target: int
    length: int


def _unpack(buffer: Tensor, targets: list[Tensor]) -> None:
    """Deals a flat buffer out to the tensors."""
    for target, part in zip(targets, buffer.split([t.numel() for t in targets]), strict=True):
        target.copy_(part.view(target.shape))


class Borders:
    """The slices that a rank holds: those it owns, and up to `depth` copies on either side.

    An iteration spoils one more of the copies, so `depth` − 1 may follow a refresh. A rank that
    owns no slice holds copies all the same, so that it can run the code that the others run.

    Attributes:
        owned, held: Indices along the whole axis, whose ends `held` passes if it is periodic.
        incoming: The `_Run`s that fill this rank's borders.
        outgoing: The `_Run`s that it sends, each with their receiver and their tag.
    """

    def __init__(self, team: Team, size: int, geometry: Geometry) -> None:
        (group,), self.team, self.size = team.groups, team, size
        self.dim, self.periodic = -geometry.ndim, geometry.periodic and size > 0
        self.ranks, self.rank = dist.get_world_size(group), dist.get_rank(group)
        self.each = len(extent(size, self.ranks, 0))
        # Deep borders mean fewer messages, and more iterations per pass over memory, but repeat
        # more work. The root balances the two.
        self.depth = max(math.isqrt(self.each) - 1, _LEAST_DEPTH)
        self.owned, self.held = self._ranges(self.rank)
        self.incoming = list(self._runs(self.rank))
        self.outgoing = [
            (rank, tag, run)
            for rank in range(self.ranks)
            for tag, run in enumerate(self._runs(rank))
            if run.owner == self.rank != rank
        ]

    def _ranges(self, rank: int) -> tuple[range, range]:
        """The slices that a rank owns, and those that it holds."""
        owned = extent(self.size, self.ranks, rank)
        low, high = owned.start - self.depth, owned.stop + self.depth
        return owned, range(low, high) if self.periodic else range(
            max(low, 0), min(high, self.size)
        )

    def _runs(self, rank: int) -> Iterator[_Run]:
        """A rank's borders, cut where the owner changes or the axis wraps around."""
        owned, held = self._ranges(rank)
        for side in range(held.start, owned.start), range(owned.stop, held.stop):
            for (_, owner), indices in itertools.groupby(
                side, lambda i: (i // self.size, i % self.size // self.each)
            ):
                first, *others = indices
                yield _Run(owner, first % self.size, first, 1 + len(others))

    def narrowed(self, tensor: Tensor, first: int, count: int) -> Tensor:
        """A view of some held slices, from index `first` of the whole axis on."""
        return tensor.narrow(self.dim, first - self.held.start, count)

    def inner(self, tensor: Tensor) -> Tensor:
        """A view of the owned slices."""
        return self.narrowed(tensor, self.owned.start, len(self.owned))

    def refresh(self, signal: Tensor, fields: Sequence[Tensor] = ()) -> None:
        """Overwrites the borders of these tensors with their owners' slices, a message per run."""
        (group,) = self.team.groups

        def parts(first: int, count: int) -> list[Tensor]:
            return [self.narrowed(tensor, first, count) for tensor in (signal, *fields)]

        def packed(first: int, count: int) -> Tensor:
            return torch.cat([part.flatten() for part in parts(first, count)])

        def message(way: Any, buffer: Tensor, rank: int, tag: int) -> dist.P2POp:
            return dist.P2POp(way, buffer, dist.get_global_rank(group, rank), group, tag)

        messages = [
            message(dist.isend, packed(run.source, run.length), receiver, tag)
            for receiver, tag, run in self.outgoing
        ]
        buffers = []
        for tag, run in enumerate(self.incoming):
            is_own = run.owner == self.rank
            buffers.append(packed(run.source if is_own else run.target, run.length))
            if not is_own:
                messages.append(message(dist.irecv, buffers[-1], run.owner, tag))
        self.team.agree()
        for work in messages and dist.batch_isend_irecv(messages):
            work.wait()
        for run, buffer in zip(self.incoming, buffers, strict=True):
            _unpack(buffer, parts(run.target, run.length))
        # Kernels wrap around under either boundary, and count on no flow out of the last slice.
        for field in () if self.periodic else fields:
            field.select(self.dim - 1, 0).select(self.dim, -1).zero_()

    def around(self, tensor: Tensor) -> Tensor:
        """A copy of the owned slices with their borders."""
        shape = list(tensor.shape)
        shape[self.dim] = len(self.held)
        self.inner(wider := tensor.new_empty(shape)).copy_(tensor)
        self.refresh(wider)
        return wider
