"""A rank's slices of a signal, with copies of its neighbours' on both sides."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from ..._torch.layout import extent
from ..._torch.ranks import Team
from ..problem.geometry import Geometry

# Deep borders mean fewer messages, and more iterations per pass over memory, but repeat more work.
_SLICES_PER_COPY, _LEAST_DEPTH, _MOST_DEPTH = 8, 2, 10


class Borders:
    """An iteration spoils one more of the copied slices, so `depth` − 1 may follow a refresh."""

    def __init__(self, team: Team, size: int, geometry: Geometry) -> None:
        (group,), self.team, self.size = team.groups, team, size
        self.dim, self.periodic = -geometry.ndim, geometry.periodic
        self.ranks, self.rank = dist.get_world_size(group), dist.get_rank(group)
        self.each = len(extent(size, self.ranks, 0))
        self.depth = min(max(self.each // _SLICES_PER_COPY, _LEAST_DEPTH), _MOST_DEPTH)
        self.owned, self.held = extent(size, self.ranks, self.rank), self._held(self.rank)
        self.first = self.owned.start - self.held.start  # of the owned slices among those held
        self.incoming = list(self._copies(self.rank))
        self.outgoing = [
            (rank, tag, source - self.held.start, count)
            for rank in range(self.ranks)
            for tag, (owner, source, _, count) in enumerate(self._copies(rank))
            if owner == self.rank and rank != self.rank
        ]

    def _held(self, rank: int) -> range:
        if not (owned := extent(self.size, self.ranks, rank)):
            return owned
        low, high = owned.start - self.depth, owned.stop + self.depth
        return range(low, high) if self.periodic else range(max(low, 0), min(high, self.size))

    def _copies(self, rank: int) -> Iterator[tuple[int, int, int, int]]:
        """Runs of slices: their owner, index, place among those held, and count."""
        owned, held = extent(self.size, self.ranks, rank), self._held(rank)
        for side in range(held.start, owned.start), range(owned.stop, held.stop):
            for (_, owner), run in itertools.groupby(
                side, lambda i: (i // self.size, i % self.size // self.each)
            ):
                places = list(run)
                yield owner, places[0] % self.size, places[0] - held.start, len(places)

    def inner(self, tensor: Tensor) -> Tensor:
        return tensor.narrow(self.dim, self.first, len(self.owned))

    def refresh(self, tensors: Sequence[Tensor]) -> None:
        """In place, with one message per run of slices."""
        (group,) = self.team.groups

        def parts(first: int, count: int) -> list[Tensor]:
            return [tensor.narrow(self.dim, first, count) for tensor in tensors]

        def packed(first: int, count: int) -> Tensor:
            return torch.cat([part.flatten() for part in parts(first, count)])

        def message(way: object, buffer: Tensor, rank: int, tag: int) -> dist.P2POp:
            return dist.P2POp(way, buffer, dist.get_global_rank(group, rank), group, tag)  # type: ignore[arg-type]

        messages = [message(dist.isend, packed(*run), to, tag) for to, tag, *run in self.outgoing]
        arriving = []
        for tag, (owner, source, place, count) in enumerate(self.incoming):
            targets = parts(place, count)
            if owner == self.rank:
                buffer = packed(source - self.held.start, count)
            else:
                buffer = tensors[0].new_empty(sum(target.numel() for target in targets))
                messages.append(message(dist.irecv, buffer, owner, tag))
            arriving.append((targets, buffer))
        self.team.agree()
        for work in dist.batch_isend_irecv(messages) if messages else ():
            work.wait()
        for targets, buffer in arriving:
            for target, part in zip(
                targets, buffer.split([t.numel() for t in targets]), strict=True
            ):
                target.copy_(part.view(target.shape))

    def around(self, tensor: Tensor) -> Tensor:
        """From the owned slices, a copy with borders."""
        shape = list(tensor.shape)
        shape[self.dim] = len(self.held)
        self.inner(wider := tensor.new_empty(shape)).copy_(tensor)
        self.refresh([wider])
        return wider

    def seal(self, field: Tensor) -> Tensor:
        """Kernels wrap around under either boundary, and count on no flow out of the last slice."""
        if not self.periodic and self.held:
            field.select(self.dim - 1, 0).select(self.dim, -1).zero_()
        return field
