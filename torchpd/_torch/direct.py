"""A solver's place in autograd when nothing else watches the call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.batch import in_dtype
from .._base.host import is_plain
from .._base.tangents import has_tangent
from .._solution import Solution
from .solver import COLD, Pair


def handed_out(results: Sequence[Tensor], dtype: torch.dtype, copies: int = 0) -> Solution:
    """Backward needs the solver's own results, and an in-place ReLU may come next.

    `copies` counts those of x and the dual that are copied in any case.
    """
    x, dual, status, iterations, residual, *_saved = results
    if copies or x.requires_grad or x.dtype != dtype or not x.is_contiguous():
        x = x.to(dtype, memory_format=torch.contiguous_format, copy=True)
    if copies > 1 or dual.requires_grad or dual.dtype != dtype or not dual.is_contiguous():
        dual = dual.to(dtype, memory_format=torch.contiguous_format, copy=True)
    return Solution(x, dual, status, iterations, residual)


class Direct(torch.autograd.Function):
    """The op for plain tensors, which can do without the dispatcher and its flat arguments."""

    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *tensors: Tensor | None) -> tuple[Tensor, Tensor]:
        op, problem, start, settings, callback, dtype, outcome = call
        solver = op.solver
        with op._precision(problem):
            found, saved = solver.solve(problem, start, settings, callback)
        x, dual, *outcome[:] = handed_out(found, dtype, 1 + solver.dual_is_differentiable)
        ctx.op, ctx.settings, ctx.plain = op, settings, list(problem)
        for place in op.places:
            ctx.plain[place] = None
        ctx.hints = {name: part for name, part in saved.items() if name not in solver.saved}
        ctx.save_for_backward(*tensors, *found, *map(saved.get, solver.saved))
        ctx.set_materialize_grads(False)
        if not solver.dual_is_differentiable:
            ctx.mark_non_differentiable(dual)
        return x, dual

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        op, tensors, fields = ctx.op, ctx.saved_tensors, list(ctx.plain)
        names, solver, count = op.problem_tensors, op.solver, len(op.places)
        if grads[0] is None and grads[1] is None:
            return (None,) * (1 + count)
        for place, tensor in zip(op.places, tensors, strict=False):
            fields[place] = tensor
        problem, solution = solver.problem._make(fields), Solution._make(tensors[count : count + 5])
        needs = [name for name, need in zip(names, ctx.needs_input_grad[1:], strict=True) if need]
        of_x, of_dual = (g if g is None else in_dtype(g, solution.x.dtype) for g in grads)
        if torch.is_grad_enabled() or not is_plain(*grads) or has_tangent(*grads):
            values = op._values(problem, COLD, ctx.settings)
            values.update(zip(op.results, tensors[count:], strict=True))
            found = op.gradients(values, (of_x, of_dual), needs)
        else:
            kept = zip(solver.saved, tensors[count + 5 :], strict=True)
            saved = ctx.hints | {name: part for name, part in kept if part is not None}
            incoming = Pair(torch.zeros_like(solution.x) if of_x is None else of_x, of_dual)
            with op._precision(problem):
                found = solver.gradient(problem, solution, saved, incoming, needs, ctx.settings)
        # Autograd itself sums over the batch where a tensor is shared.
        return None, *[found[name] if name in needs else None for name in names]
