"""From the last step to what the caller gets. Problems that miss `tol` go on in the layer."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.batch import flatten, select
from .._base.host import any_true
from .._general.objective import values_of_pieces
from .._qp.piecewise import put_all, take_all
from .._qp.solver import run_piecewise
from .._solution import Solution, Status
from .._torch.layer import poison, variant
from .._torch.objective import Values, with_objective
from .._torch.options import OPTIONS
from ..terms._sets import Equal, Indicator
from . import explicit, linearized, reading, sums
from .written_out import WrittenOut

_LOOSEST_DEFAULT = 1e-4  # of the layers' `tol`


def _judged(x: Tensor, dual: Any, residual: Tensor, tol: float, steps: int) -> Solution:
    status = torch.where(residual <= tol, int(Status.SOLVED), int(Status.MAX_ITER))
    status = status.masked_fill(residual.isnan(), int(Status.NOT_FINITE))
    return Solution(x, dual, status, torch.full_like(status, steps), residual)


def converging(layer: Any, tol: float) -> Any:
    """The layer as a solver to `tol` or better, whatever steps it was set to take."""
    # The layer's own is kept where it is tighter, since its measure is another one.
    own = min(tol, layer.tol or tol) if layer.tol or tol < _LOOSEST_DEFAULT else None
    max_iter = None if layer.tol == 0 else layer.max_iter
    return variant(layer, tol=own, max_iter=max_iter, schedule=None, backward="implicit")


def of_program(
    stated: reading.AsProgram, steps: explicit.Iteration, layer: Any, tol: float, whole: bool
) -> Any:
    x, data, solver = steps.x, stated.data, stated.op.solver
    # Bounds are met exactly, unless that would break the equalities without a check.
    if getattr(data, "lower", x[..., :0]).shape[-1] and (tol or not stated.program.b.shape[-1]):
        x = x.clamp(data.lower, data.upper)
    if not (whole or stated.needs_dual):
        return stated.output(Solution(x, x, x, x, x))  # only its x is read
    equalities, rows, residual = steps.checked(x)
    found = _judged(x, stated.dual(equalities, rows), residual, tol, steps.count)
    if not whole:
        return stated.output(found)
    if tol and any_true(missed := ~found.converged):
        wide = solver.mapped(data, lambda part, _: part[None].to(stated.dtype))
        count, missed = len(solver.own_ndims), missed[None]
        found = Solution(*[part[None] for part in found])
        tensors, start = take_all((wide[:count], found), missed)
        few, own = solver.problem(*tensors, *data[count:]), converging(layer, tol)
        options: Any = {name: getattr(own, name) for name in OPTIONS}
        if solver.sizes(few).batch != start.status.shape:  # they all are one problem
            few = few._replace(**{solver.problem._fields[1]: few[1].expand(len(start.x), -1)})
        more = run_piecewise(stated.op, few, stated.dtype, options, start, None)
        more = more._replace(iterations=more.iterations + start.iterations)
        more = Solution(*[new.to(old.dtype) for new, old in zip(more, found, strict=True)])
        found = Solution(*[part[0] for part in put_all(found, missed, more)])
    x = found.x
    return stated.presented(
        with_objective(found, lambda: Values(solver.objective(data, x), None), [])
    )


def of_sum(
    stated: reading.AsSum,
    steps: explicit.Iteration | linearized.Iteration,
    layer: Any,
    given: dict[str, Any],
    tol: float,
    whole: bool,
) -> Any:
    x, pieces = steps.x, stated.pieces
    if not any(type(piece.term) is Equal for piece in pieces.pieces):
        for piece in pieces.pieces:
            if isinstance(piece.term, Indicator) and piece.is_on(0):
                x = piece.term.prox(x, 1.0)
    for piece in pieces.pieces:  # raising would read the device
        for mask, _ in sums.faults(piece.term):
            mask = mask.view(*[1] * (piece.zero.ndim - mask.ndim), *mask.shape)
            x = poison(flatten(mask, pieces.batch_ndim).any(-1), x)
    if not whole:
        return stated.output(x)
    if isinstance(steps, linearized.Iteration):
        duals, residual = steps.checked(x)
    else:
        *multipliers, residual = steps.checked(x)
        duals = WrittenOut(pieces).duals(x, *multipliers)
    found = _judged(stated.output(x), stated.dual(x, duals), residual, tol, steps.count)
    found = with_objective(found, lambda: values_of_pieces(pieces, x, duals, False), [])
    if not (tol and any_true(missed := ~found.converged)):
        return found
    more = converging(layer, tol).solve(**given, warm_start=found)
    both = select(missed, more._replace(iterations=more.iterations + found.iterations), found)
    return with_objective(
        both, lambda: Values(more.objective.where(missed, found.objective), None), []
    )
