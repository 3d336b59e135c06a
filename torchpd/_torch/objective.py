"""`Solution.objective`: worked out when it is asked for, with a gradient that needs no solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.host import TRACES_OBJECTS, differentiations, transformed, versions
from .._base.precision import full_precision
from .._solution import OBJECTIVE, NoObjective, Solution
from .layer import poison

_STALE_OBJECTIVE = (
    "x or the problem's data was changed in place after the solve; read solution.objective first"
)


class Values(NamedTuple):
    """The objective at x, and a function whose gradient by the data is the same at a solution.

    That is a Lagrangian with x and the multipliers detached; None where x is no solution.
    """

    objective: Tensor
    lagrangian: Tensor | None


def failing(broken: Tensor, values: Tensor) -> Tensor:
    """The values with NaN in the broken problems, whose gradient is NaN if the loss uses them."""
    values = poison(broken, values) if values.numel() else values
    if values.requires_grad:
        values.register_hook(lambda g: g if g is None else g.where(g == 0, poison(broken, g)))
    return values


class _Either(torch.autograd.Function):
    """The objective, whose gradient flows into the Lagrangian unless it is differentiated again.

    Only then must it go through x, which costs a solve.
    """

    @staticmethod
    def forward(ctx: Any, objective: Tensor, lagrangian: Tensor) -> Tensor:
        return objective.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return (grad, None) if torch.is_grad_enabled() else (None, grad)


def _combined(values: Values) -> Tensor:
    """The objective as a tensor, with the Lagrangian's gradient wherever a first one suffices."""
    value, lagrangian = values
    if lagrangian is None:
        return value
    if torch.compiler.is_compiling() or (count := differentiations(value)) == 1:
        # A failed problem's gradient overflows to infinity, but stays zero if the loss ignores it.
        huge = torch.ones_like(value).masked_fill(value.isnan(), torch.finfo(value.dtype).max)
        return value.detach() + (lagrangian - lagrangian.detach()) * huge * huge
    if count or transformed():
        return value
    return failing(value.isnan(), _Either.apply(value, lagrangian))


class _Deferred:
    """Works out the objective when it is called, in the grad mode of the solve.

    `read` lists the tensors that `values` reads; it raises if one was changed in place since.
    With none listed, `values` runs in the caller's mode.
    """

    def __init__(self, values: Callable[[], Values], read: list[Tensor]) -> None:
        self.values, self.read, self.recorded = values, read, torch.is_grad_enabled()
        self.versions = versions(read)

    def __call__(self) -> Tensor:
        if not self.read:
            return _combined(self.values())
        if versions(self.read) != self.versions:
            raise NoObjective(_STALE_OBJECTIVE)
        with torch.set_grad_enabled(self.recorded), full_precision(self.read[0].device):
            return _combined(self.values())

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A copy holds the number, and no classes of ours."""
        try:
            return self().detach().__reduce_ex__(protocol)
        except NoObjective:
            return torch.empty(0).__reduce_ex__(protocol)


def with_objective(found: Solution, values: Callable[[], Values], read: list[Tensor]) -> Solution:
    """The solution with an `objective` that calls `values` when it is read.

    The status tensor carries it. A `Solution` must stay a plain named tuple of five, which torch's
    transforms and wrappers take apart and build again, so it has no other place that survives.
    """
    compiling = torch.compiler.is_compiling()
    if compiling and not TRACES_OBJECTS:
        return found
    status = found.status.detach()  # the graph may hold the original, which must not hold the graph
    setattr(status, OBJECTIVE, _Deferred(values, [] if compiling else read))
    return Solution(found.x, found.dual, status, found.iterations, found.residual)
