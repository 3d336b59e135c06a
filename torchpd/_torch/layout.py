"""Where the arguments of a call lie on a device mesh, and each rank's part of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Replicate, Shard

_HOW = "redistribute it, or gather it with .full_tensor()"


class Argument(NamedTuple):
    """A tensor of a call, with `own` dimensions after the batch's; more, unless `is_exact`."""

    tensor: Tensor
    own: int
    is_exact: bool


class Cut(NamedTuple):
    """What one dimension of the mesh shards. The signal's first axis follows the batch's."""

    dim: int
    size: int
    is_signal: bool


def extent(size: int, ranks: int, rank: int) -> range:
    """A rank's indices as `torch.chunk` deals them out, which may leave the last ranks none."""
    each = -(-size // ranks)
    return range(min(rank * each, size), min((rank + 1) * each, size))


class MeshLayout:
    """Which dimension of a call's problems each dimension of the mesh shards; refuses all else.

    Attributes:
        signal_ndim: The last dimensions, of which the first may be sharded too; or zero.
        cuts: By dimension of the mesh, for those that shard anything.
    """

    def __init__(self, layer: str, given: Mapping[str, Argument], signal_ndim: int) -> None:
        self.layer, self.given, self.signal_ndim = layer, given, signal_ndim
        spread = {name: a.tensor for name, a in given.items() if isinstance(a.tensor, DTensor)}
        first, self.mesh = next((name, tensor.device_mesh) for name, tensor in spread.items())
        ranks = [a.tensor.ndim - a.own for a in given.values() if a.is_exact]
        self.batch_ndim = max([0, *ranks])
        self.cuts: dict[int, Cut] = {}
        for name, tensor in spread.items():
            if tensor.device_mesh != self.mesh:
                raise ValueError(f"{name} and {first} are on different device meshes; {_HOW}")
            for axis, placement in enumerate(tensor.placements):
                if not placement.is_replicate():
                    self._add(name, axis, placement)
        if len(set(self.cuts.values())) < len(self.cuts):
            raise ValueError(f"{first} has one dimension sharded twice; flatten the device mesh")

    def _refusal(self, name: str, placement: object) -> ValueError:
        """The error for a placement that the layer cannot take."""
        also = " or the signal's first axis" * bool(self.signal_ndim)
        return ValueError(
            f"{self.layer} takes DTensors that are replicated, or sharded along a batch "
            f"dimension{also}, but {name} of shape {tuple(self.given[name].tensor.shape)} has the "
            f"placement {placement!r}; {_HOW}"
        )

    def _add(self, name: str, axis: int, placement: Any) -> None:
        """Notes what this dimension of the mesh shards, which all arguments must agree on."""
        if type(placement) is not Shard:
            raise self._refusal(name, placement)
        tensor, own, is_exact = self.given[name]
        dim, leading = placement.dim % tensor.ndim, tensor.ndim - own
        is_signal = dim == tensor.ndim - self.signal_ndim
        if dim >= leading and not is_signal:
            raise self._refusal(name, placement)
        cut = Cut(dim + is_exact * (self.batch_ndim - leading), tensor.shape[dim], is_signal)
        if self.cuts.setdefault(axis, cut) != cut:
            raise ValueError(f"{name} is sharded otherwise than the arguments before it; {_HOW}")

    def narrowed(self, name: str, local: Tensor) -> Tensor:
        """This rank's part of an argument: without the others' parts, if all hold it whole."""
        tensor, own, is_exact = self.given[name]
        for axis, cut in self.cuts.items():
            dim = cut.dim - (self.batch_ndim - (tensor.ndim - own))
            is_cut = isinstance(tensor, DTensor) and tensor.placements[axis].is_shard()
            if is_exact and not is_cut and 0 <= dim < tensor.ndim and tensor.shape[dim] != 1:
                if tensor.shape[dim] != cut.size:
                    raise ValueError(
                        f"{name} of shape {tuple(tensor.shape)} is not sharded, so its dimension "
                        f"{dim} must have size 1 or {cut.size}; wrap a rank's own part with "
                        "DTensor.from_local"
                    )
                mine = extent(cut.size, self.mesh.size(axis), self.mesh.get_local_rank(axis))
                local = local.narrow(dim, mine.start, len(mine))
        return local

    def check_batch(self, batch: torch.Size) -> None:
        """Refuses data of terms and operators that turns out to be sharded outside the batch.

        Only a solve shows how many of their dimensions are batch dimensions.
        """
        for name, (tensor, _, is_exact) in self.given.items():
            for placement in () if is_exact else getattr(tensor, "placements", ()):
                if placement.is_shard():
                    dim, sizes = placement.dim % tensor.ndim, tensor.to_local().shape  # type: ignore[attr-defined]
                    fits = all(own in (1, size) for own, size in zip(sizes, batch, strict=False))
                    if not (dim < len(batch) < tensor.ndim and fits and sizes[dim] == batch[dim]):
                        raise self._refusal(name, placement)

    def local_start(self, start: Tensor) -> Tensor:
        """This rank's part of a tensor of the warm start, which must be placed as a result is."""
        if not isinstance(start, DTensor):
            raise ValueError("warm_start must be sharded like the result; pass a layer's Solution")
        wanted = self.whole(start.to_local(), -self.signal_ndim).placements
        if start.placements != wanted:
            raise ValueError(f"warm_start must have the placements {wanted}; redistribute it")
        return start.to_local()

    def whole(self, local: Tensor, signal_dim: int | None, rest: Any = None) -> DTensor:
        """The DTensor of all ranks' results. `signal_dim` is where they have the signal's axis.

        If they lack it, the ranks that share a signal have the placement `rest`, or replicate.
        """
        shape, placements = list(local.shape), [Replicate()] * self.mesh.ndim
        for axis, cut in self.cuts.items():
            if (dim := signal_dim if cut.is_signal else cut.dim) is None:
                placements[axis] = rest or Replicate()
            else:
                shape[dim], placements[axis] = cut.size, Shard(dim % local.ndim)  # type: ignore[call-overload]
        stride = torch.empty(shape, device="meta").stride()
        return DTensor.from_local(
            local.contiguous(), self.mesh, placements, shape=torch.Size(shape), stride=stride
        )
