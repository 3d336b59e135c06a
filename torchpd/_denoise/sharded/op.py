"""`TVSolver` on a rank's slices: it gets them with their borders, and its results lose those."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._base.trees import tree_map_only
from ..._methods.settings import Settings
from ..._solution import Callback, Solution
from ..._torch.objective import Values, with_objective
from ..._torch.ranks import Team
from ..._torch.solver import Pair
from ..pipeline import TVData
from ..solver import TVSolver
from .method import Sharded


def _refuse_options(data: TVData, settings: Settings) -> None:
    """Raises for the options that need the whole signal."""
    for refused, what, instead in (
        (data.method in ("chains", "fft"), f'method="{data.method}"', 'use "auto"'),
        (settings.unrolled, 'backward="unrolled"', 'use "implicit"'),
        (settings.factors is not None, "a Learned schedule", "leave it out"),
    ):
        if refused:
            raise ValueError(
                f"{what} needs the whole signal on one rank; {instead}, or shard a batch dimension"
            )


class _Implicit(torch.autograd.Function):
    """From the rank's own input and weight to its own x, given the solution with borders."""

    @staticmethod
    def forward(
        ctx: Any, call: tuple[Sharded, TVData, Solution, Settings], *inputs: Tensor
    ) -> Tensor:
        ctx.domain, ctx.data, found, ctx.settings = call
        ctx.save_for_backward(*found)
        ctx.shapes = [part.shape for part in inputs]
        return call[0].inner(found.x).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        domain, needs = ctx.domain, ("input", "weight")
        grads = Pair(with_borders := domain.around(grad), None)
        if not with_borders.numel():
            return None, *map(grad.new_zeros, ctx.shapes)
        found = TVSolver(domain).gradient(
            ctx.data, Solution(*ctx.saved_tensors), {}, grads, needs, ctx.settings
        )
        # Autograd itself sums where the weight is shared.
        return None, *(domain.inner(found[name]) for name in needs)


def _objective(data: TVData, x: Tensor, domain: Sharded) -> Values:
    """This rank's share. At a solution the gradient by the data need not go through x."""
    x = domain.around(x.detach().to(data.input))
    # The borders add nothing: there the input is x, and the weight zero.
    signal = x.clone()
    weight = x.new_zeros(data.weight.shape[: domain.dim] + x.shape[domain.dim :])
    domain.inner(signal).copy_(data.input)
    domain.inner(weight).copy_(data.weight)
    return Values(TVSolver().objective(data._replace(input=signal, weight=weight), x), None)


def solve_slices(
    team: Team,
    size: int,
    is_mapped: bool,
    data: TVData,
    start: Pair,
    settings: Settings,
    callback: Callback | None,
    dtype: torch.dtype,
) -> Solution:
    """Takes the place of the op, given the first three arguments.

    `size` is that of the whole sharded axis, and `is_mapped` says whether the weight varies on it.
    """
    _refuse_options(data, settings)
    domain = Sharded(team, size, data.geometry())
    data.route(settings, domain).require_room(data.input, settings, 0, True)  # before any copy

    def owned(found: Solution) -> Solution:
        return found._replace(x=domain.inner(found.x), dual=domain.inner(found.dual).to(dtype))

    with torch.no_grad():
        weight = domain.around(data.weight) if is_mapped else data.weight.clone()
        wide = data._replace(input=domain.around(data.input), weight=weight)
        start = tree_map_only(Tensor, domain.around, start)
        shown = callback and (lambda step: callback(owned(step)))
        found, _ = TVSolver(domain).solve(wide, start, settings, shown)
    x = _Implicit.apply((domain, wide, found, settings), data.input, data.weight).to(dtype)
    found = owned(found)._replace(x=x)
    return with_objective(found, lambda: _objective(data, x, domain), [data.input, data.weight, x])
