"""Running a TV setup on the best backend, with or without a record for unrolling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.host import has_storage
from .._base.tangents import has_tangent
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import Callback, Solution
from .backends import reverse_backend, sweep_backend
from .fused import Fused, table
from .iteration import InTorch, TVProblem

# From the differentiable inputs: the start x, the data, the weight and the learned factors.
ProblemFactory = Callable[[Any, Any, Any, Any], TVProblem]


def run(
    setup: TVProblem, settings: Settings, fused: bool, callback: Callback | None = None
) -> Solution:
    backend = sweep_backend(setup) if fused else None
    if backend is None:
        return iterate(InTorch(setup, settings), setup.problem.batch(), callback)
    return iterate(Fused(setup, settings, backend.make_sweep), setup.problem.batch(), callback)


class _ReversePass(torch.autograd.Function):
    """Attaches the kernel's reverse pass to the x that the kernel found."""

    @staticmethod
    def forward(ctx: Any, reverse: Any, replay: Any, solution: Solution, *inputs: Any) -> Tensor:
        """`inputs` are the table, the start x, the data, the weight and the learned factors."""
        ctx.reverse, ctx.replay = reverse, replay
        ctx.save_for_backward(*inputs)
        return solution.x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        rows, *inputs = ctx.saved_tensors
        recorded = torch.is_grad_enabled()
        if not recorded and has_storage(grad) and not has_tangent(grad):
            x_grad, data_grad, weight_grad, table_grad = ctx.reverse(rows, grad)
            weight_grad = weight_grad.sum_to_size(inputs[2].shape)
            return None, None, None, table_grad, x_grad, data_grad, weight_grad, None
        # Higher derivatives, tangents and batched gradients need the iterations in torch.
        with torch.enable_grad():
            inputs = [tensor if tensor is None else tensor.view_as(tensor) for tensor in inputs]
            x = ctx.replay(*inputs)
        needs = ctx.needs_input_grad[4:]
        wanted = [tensor for tensor, need in zip(inputs, needs, strict=True) if need]
        found = iter(torch.autograd.grad(x, wanted, grad, create_graph=recorded, allow_unused=True))
        return None, None, None, None, *(next(found) if need else None for need in needs)


def run_unrolled(
    make_setup: ProblemFactory,
    inputs: tuple[Any, Any, Any, Any],
    settings: Settings,
    fused: bool,
    callback: Callback | None,
) -> Solution:
    setup = make_setup(*inputs)
    fused = fused and not has_tangent(*inputs)
    if not any(tensor is not None and tensor.requires_grad for tensor in inputs):
        return run(setup, settings, fused, callback)
    backend = reverse_backend(setup) if fused else None
    if backend is None:
        return run(setup, settings, False, callback)
    method = Fused(setup, settings, backend.make_sweep)
    solution = iterate(method, setup.problem.batch(), callback)
    if method.recovered:  # the reverse pass knows nothing of a fresh start
        return run(setup, settings, False)
    iterations = solution.iterations

    def reverse(rows: Tensor, grad: Tensor) -> Any:
        return backend.unrolled_gradient(setup, rows, iterations, grad)

    def replay(*inputs: Any) -> Tensor:
        return run(make_setup(*inputs), settings, False).x

    rows = table(setup, 0, int(iterations.numpy().max()) + 1)
    return solution._replace(
        x=_ReversePass.apply(reverse, replay, solution, rows, setup.x, *inputs[1:])
    )
