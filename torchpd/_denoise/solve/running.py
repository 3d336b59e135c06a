"""Running a TV problem on the best backend, with or without a record for unrolling."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._base.host import has_storage
from ..._base.tangents import has_tangent
from ..._solution import Callback, Solution
from ..backends import reverse_backend, sweep_backend
from .chains import torch_method
from .fused import Fused
from .iteration import InTorch, TVProblem


def run(problem: TVProblem, callback: Callback | None = None) -> Solution:
    backend = sweep_backend(problem, problem.is_watched(callback))
    method = torch_method(problem) if backend is None else Fused(problem, backend.make_sweep)
    return method.solve(callback)


class _ReversePass(torch.autograd.Function):
    """Attaches the kernel's reverse pass to the x that the kernel found."""

    @staticmethod
    def forward(ctx: Any, solved: tuple[TVProblem, Solution], *inputs: Tensor) -> Tensor:
        """`inputs` are the table and the problem's `inputs`."""
        ctx.problem, solution = solved
        ctx.iterations = solution.iterations
        ctx.save_for_backward(*inputs)
        return solution.x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (rows, *inputs), recorded = ctx.saved_tensors, torch.is_grad_enabled()
        if not recorded and has_storage(grad) and not has_tangent(grad):
            from ..cpu import unrolled_gradient  # Numba is loaded on first use

            return None, *unrolled_gradient(ctx.problem, rows, ctx.iterations, grad), None
        # Higher derivatives, tangents and batched gradients need the iterations in torch.
        with torch.enable_grad():
            inputs = [tensor if tensor is None else tensor.view_as(tensor) for tensor in inputs]
            x = InTorch(ctx.problem.with_inputs(*inputs)).solve().x
        _solved, _rows, *needs = ctx.needs_input_grad
        wanted = [tensor for tensor, need in zip(inputs, needs, strict=True) if need]
        found = iter(torch.autograd.grad(x, wanted, grad, create_graph=recorded, allow_unused=True))
        return None, None, *(next(found) if need else None for need in needs)


def run_unrolled(problem: TVProblem, callback: Callback | None) -> Solution:
    inputs = problem.inputs()
    tangents = has_tangent(*inputs)
    if not (tangents or any(tensor is not None and tensor.requires_grad for tensor in inputs)):
        return run(problem, callback)
    backend = None if tangents else reverse_backend(problem, problem.is_watched(callback))
    if backend is None:
        return torch_method(problem).solve(callback)
    method = Fused(problem, backend.make_sweep)
    solution = method.solve(callback)
    if method.recovered:  # the reverse pass knows nothing of a fresh start
        return InTorch(problem).solve()
    rows = problem.steps.table(0, int(solution.iterations.numpy().max()) + 1, problem.data)
    return solution._replace(x=_ReversePass.apply((problem, solution), rows, *inputs))
