"""A rank's slices of a signal, with copies of its neighbours' on both sides."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor

from ..._torch.layout import extent
from ..._torch.ranks import Team
from ..problem.geometry import Geometry


class _Run(NamedTuple):
    """Consecutive slices of a border: who owns them, and their first index there and here."""

    owner: int
    source: int
    target: int
    length: int


class Borders:
    """The slices that a rank holds: those it owns, and some copies on either side.

    Each iteration spoils one more of the copies. A rank that owns no slice holds copies all the
    same, so that it can run the code that the others run.

    Attributes:
        owned, held: Indices along the whole axis, whose ends `held` passes if it is periodic.
        reach: How many iterations may follow a refresh.
        incoming: The `_Run`s that fill this rank's borders.
        outgoing: What it sends: the receiver, the place in that one's `incoming`, and the run.
    """

    def __init__(self, team: Team, size: int, geometry: Geometry) -> None:
        (group,), self.team, self.size = team.groups, team, size
        self.dim, self.periodic = -geometry.ndim, geometry.periodic and size > 0
        self.ranks, self.rank = dist.get_world_size(group), dist.get_rank(group)
        self.each = len(extent(size, self.ranks, 0))
        # Deep borders mean fewer messages, and more iterations per pass over memory, but repeat
        # more work. The root balances the two.
        self.reach = math.isqrt(self.each // 2) or 1
        self.owned, self.held = self._ranges(self.rank)
        self.incoming = list(self._runs(self.rank))
        self.outgoing = [
            (rank, place, run)
            for rank in range(self.ranks)
            for place, run in enumerate(self._runs(rank))
            if run.owner == self.rank != rank
        ]

    def _ranges(self, rank: int) -> tuple[range, range]:
        """The slices that a rank owns, and those that it holds."""
        owned = extent(self.size, self.ranks, rank)
        low, high = owned.start - self.reach - 1, owned.stop + self.reach + 1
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
        """Overwrites the borders of these tensors with their owners' slices."""
        (group,), tensors = self.team.groups, (signal, *fields)
        messages, arriving = [], []

        def post(way: Any, part: Tensor, rank: int, tag: int) -> Tensor:
            """Adds a message, and returns its buffer."""
            peer, buffer = dist.get_global_rank(group, rank), part.contiguous()
            messages.append(dist.P2POp(way, buffer, peer, group, tag))
            return buffer

        for index, tensor in enumerate(tensors):
            for receiver, place, run in self.outgoing:
                source = self.narrowed(tensor, run.source, run.length)
                post(dist.isend, source, receiver, place * len(tensors) + index)
            for place, run in enumerate(self.incoming):
                target = self.narrowed(tensor, run.target, run.length)
                if run.owner == self.rank:
                    target.copy_(self.narrowed(tensor, run.source, run.length))
                else:
                    tag = place * len(tensors) + index
                    arriving.append((target, post(dist.irecv, target, run.owner, tag)))
        self.team.agree()
        for work in dist.batch_isend_irecv(messages) if messages else ():
            work.wait()
        for target, buffer in arriving:
            target.copy_(buffer)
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
