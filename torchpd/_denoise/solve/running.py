"""Running a TV problem on the best backend, with or without a record for unrolling."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._base.host import has_storage
from ..._base.tangents import has_tangent
from ..._methods.settings import Settings
from ..._solution import Callback, Solution
from ..._torch.solver import COLD
from ..backends import reverse_backend, sweep_backend
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from .chains import torch_method
from .fused import Fused, initial_buffers
from .iteration import InTorch, TVProblem


def run(problem: TVProblem, callback: Callback | None = None) -> Solution:
    backend = sweep_backend(problem, problem.is_watched(callback))
    method = torch_method(problem) if backend is None else Fused(problem, backend.make_sweep)
    return method.solve(callback)


class _ReversePass(torch.autograd.Function):
    """Attaches the kernel's reverse pass to the x that the kernel found."""

    @staticmethod
    def forward(ctx: Any, solved: tuple[TVProblem, Tensor, Tensor, Any], *inputs: Any) -> Tensor:
        """`inputs` are the table and the problem's `inputs`; `replay` takes them to x in torch."""
        ctx.problem, x, ctx.iterations, ctx.replay = solved
        ctx.save_for_backward(*inputs)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, recorded = ctx.saved_tensors, torch.is_grad_enabled()
        if not recorded and has_storage(grad) and not has_tangent(grad):
            from ..cpu import unrolled_gradient  # Numba is loaded on first use

            return None, *unrolled_gradient(ctx.problem, inputs[0], ctx.iterations, grad), None
        # Higher derivatives, tangents and batched gradients need the iterations in torch.
        with torch.enable_grad():
            inputs = [tensor if tensor is None else tensor.view_as(tensor) for tensor in inputs]
            x = ctx.replay(*inputs)
        _solved, *needs = ctx.needs_input_grad
        wanted = [tensor for tensor, need in zip(inputs, needs, strict=True) if need]
        found = iter(torch.autograd.grad(x, wanted, grad, create_graph=recorded, allow_unused=True))
        return None, *(next(found) if need else None for need in needs)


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

    def replay(_: Tensor, *inputs: Any) -> Tensor:
        return InTorch(problem.with_inputs(*inputs)).solve().x

    solved = problem, solution.x.clone(), solution.iterations, replay
    return solution._replace(x=_ReversePass.apply(solved, rows, *inputs))


def run_table(geometry: Geometry, data: Tensor, weight: Tensor, rows: Tensor) -> Tensor | None:
    """x after these `Row`s of the stencil, from the data; None where no kernel runs them."""
    ball, D, count = Ball.of(geometry, weight, None), geometry.difference(), len(rows) - 1
    problem = TVProblem(ball, data, COLD, "linearized", Settings(0, count, fused=True))
    if (backend := reverse_backend(problem, False)) is None:
        return None
    state = initial_buffers(problem, True)
    backend.make_sweep(problem).advance(state, rows, 0, None, False)
    if not torch.is_grad_enabled():
        return state.x

    def replay(rows: Tensor, x: Tensor, data: Tensor, weight: Tensor, _: None) -> Tensor:
        carried = flow = 0 * D(x)
        for move, hold, push, mix, *_others in rows:
            residual = data - D.adjoint(flow) - x
            carried = carried.lerp(flow, mix) + D(hold * x + push * residual)
            x, flow = x + move * residual, Ball(geometry, weight).project(carried, 1)
        return x

    solved = problem, state.x, torch.full((len(data),), count, device="cpu"), replay
    return _ReversePass.apply(solved, rows, *problem.inputs())
