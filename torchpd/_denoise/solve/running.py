"""Running a TV problem on the best backend, with or without a record for unrolling."""

from __future__ import annotations

from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._base.host import has_storage
from ..._base.tangents import has_tangent
from ..._methods.settings import Settings
from ..._solution import Callback, Solution
from ..._torch.solver import COLD
from ..backends import has_cpu_kernels, reverse_backend, sweep_backend
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from ..problem.scaling import Normalized, scale
from .fused import TVMethod, initial_buffers, replayed
from .iteration import TVProblem

Value = TypeVar("Value")


class Domain:
    """Where the signal lives: here, whole in this process. `sharded` spreads it over ranks.

    Every step of a solve that looks beyond a pixel's neighbours goes through one of these methods,
    or is skipped unless the domain `is_whole`.
    """

    is_whole = True

    def gathered(self, value: Value) -> list[Value]:
        """Each rank's value."""
        return [value]

    def anywhere(self, mask: Tensor) -> Tensor:
        """Per entry, whether the mask holds on any rank."""
        return mask

    def scale(self, signal: Tensor, weight: Tensor) -> Normalized:
        """The problems in the solver's units."""
        return scale(signal, weight)

    def run(self, problem: TVProblem, callback: Callback | None = None) -> Solution:
        """Iterates to the end, in the solver's units, and in a kernel if there is one."""
        if problem.settings.unrolled and torch.is_grad_enabled():
            assert isinstance(problem.projection, Ball)
            inputs = problem.x, problem.data, problem.projection.weight
            followed = [t for t in (*inputs, problem.settings.factors) if t is not None]
            if has_tangent(*followed):
                return TVMethod(problem).solve(callback)
            if any(tensor.requires_grad for tensor in followed):
                return _run_recorded(problem, callback, *inputs)
        backend = sweep_backend(problem, problem.is_watched(callback))
        return TVMethod(problem, backend).solve(callback)


WHOLE = Domain()


class _ReversePass(torch.autograd.Function):
    """Attaches the kernel's reverse pass to the x that the kernel found."""

    @staticmethod
    def forward(ctx: Any, solved: tuple[Any, TVProblem, Tensor, Tensor], *inputs: Tensor) -> Tensor:
        """`inputs` are the table of steps, the start x, the data and the weight."""
        ctx.backend, ctx.problem, x, ctx.iterations = solved
        ctx.save_for_backward(*inputs)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, recorded = ctx.saved_tensors, torch.is_grad_enabled()
        if not recorded and has_storage(grad) and not has_tangent(grad):
            return None, *ctx.backend.unrolled_gradient(
                ctx.problem, inputs[0], ctx.iterations, grad
            )
        # Higher derivatives, tangents and batched gradients need the iterations in torch.
        with torch.enable_grad():
            # Views, since a cold start passes the same tensor as x and as the data.
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            x = replayed(ctx.problem, *inputs).x
        _solved, *needs = ctx.needs_input_grad
        wanted = [tensor for tensor, need in zip(inputs, needs, strict=True) if need]
        found = iter(torch.autograd.grad(x, wanted, grad, create_graph=recorded, allow_unused=True))
        return None, *(next(found) if need else None for need in needs)


def _run_recorded(problem: TVProblem, callback: Callback | None, *inputs: Tensor) -> Solution:
    """Iterates so that autograd can differentiate x by the `inputs` and by the steps."""
    backend = reverse_backend(problem, problem.is_watched(callback))
    method = TVMethod(problem, backend)
    solution = method.solve(callback)
    if backend is None:
        return solution
    if method.recovered:  # the reverse pass knows nothing of a fresh start
        return TVMethod(problem).solve()
    count = int(solution.iterations.max()) if problem.settings.tol else problem.settings.max_iter
    rows = problem.steps.table(0, count + 1, problem.data)
    solved = backend, problem, solution.x.clone(), solution.iterations
    return solution._replace(x=_ReversePass.apply(solved, rows, *inputs))


def run_table(geometry: Geometry, data: Tensor, weight: Tensor, rows: Tensor) -> Tensor | None:
    """Returns x after these `Row`s of the stencil, from the data; None if no kernel runs them."""
    ball, count = Ball.of(geometry, weight, None), len(rows) - 1
    problem = TVProblem(ball, data, COLD, "linearized", Settings(0, count, fused=True))
    # A GPU runs a table by the kernels of a watched solve, a launch per row.
    if (backend := reverse_backend(problem, not has_cpu_kernels(data))) is None:
        return None
    state = initial_buffers(problem, True)
    backend.make_sweep(problem).advance(state, rows, 0, None, False)
    if not torch.is_grad_enabled():
        return state.x
    iterations = torch.full((len(data),), count, device="cpu")
    return _ReversePass.apply(
        (backend, problem, state.x, iterations), rows, data, data, ball.weight
    )
