"""Talking to other ranks so that an error on one of them is raised on all."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._solution import SolveError

_KEPT_KINDS = SolveError, MemoryError, ValueError, TypeError  # others arrive as RuntimeError


class Team:
    """The ranks along some dimensions of a mesh.

    Every exchange starts with `agree`. So a rank that fails knows which call the others make next.
    """

    def __init__(self, mesh: Any, axes: Sequence[int]) -> None:
        self.mesh, self.axes, self.has_ended = mesh, axes, False

    @property
    def groups(self) -> list[Any]:
        """The process groups. Were they stored, a result would keep their threads running."""
        return [self.mesh.get_group(axis) for axis in self.axes]

    def gathered(self, value: object) -> list[Any]:
        """Every rank's value, which is pickled."""
        values = [value]
        for group in self.groups:
            parts: list[Any] = [None] * dist.get_world_size(group)
            dist.all_gather_object(parts, values, group)
            values = [one for part in parts for one in part]
        return values

    def agree(self, error: BaseException | None = None) -> None:
        """Tells the others of this rank's `error`, if any; else raises that of another rank."""
        self.has_ended = True  # also if the connection is what fails
        failed = torch.full((1,), int(error is not None), device=self.mesh.device_type)
        for group in self.groups:
            dist.all_reduce(failed, dist.ReduceOp.MAX, group)
        if not failed.item():
            self.has_ended = False
            return
        kind = next((kind for kind in _KEPT_KINDS if isinstance(error, kind)), RuntimeError)
        own = None if error is None else (kind, f"rank {dist.get_rank()} failed: {error!r}")
        kind, message = next(filter(None, self.gathered(own)))
        if error is None:
            raise kind(message)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error inside is raised on all ranks."""
        self.has_ended = False
        try:
            yield
        except BaseException as error:
            if not self.has_ended:
                with contextlib.suppress(RuntimeError):  # the others may be gone
                    self.agree(error)
            raise
        self.agree()

    def reduced(self, tensor: Tensor, op: Any = dist.ReduceOp.SUM) -> Tensor:
        """The sum of all ranks' tensors, or what `op` makes of them."""
        found = tensor.clone(memory_format=torch.contiguous_format)
        self.agree()
        for group in self.groups:
            dist.all_reduce(found, op, group)
        return found
