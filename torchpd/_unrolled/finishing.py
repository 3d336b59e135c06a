"""From the last step to what the caller gets. Problems that miss `tol` go on in the layer."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.batch import clamped, flatten, select
from .._base.host import any_true
from .._general.objective import values_of_pieces
from .._qp.piecewise import put_all, take_all
from .._qp.solver import run_piecewise
from .._solution import Solution, Status
from .._sums.pieces import Pieces
from .._torch.layer import poison, variant
from .._torch.objective import Values, with_objective
from .._torch.options import OPTIONS
from ..terms import Equal, Quadratic
from ..terms._sets import Indicator
from .reading import AsProgram, AsSum
from .steps import Stepped

_LOOSEST_DEFAULT = 1e-4  # of the layers' `tol`


def _within_sets(stated: Pieces, x: Tensor) -> Tensor:
    """Projects x on the sets that it must lie in, unless that might break an equality."""
    if not any(type(piece.term) is Equal for piece in stated.pieces):
        for piece in stated.pieces:
            if isinstance(piece.term, Indicator) and piece.is_on_variable():
                x = piece.term.prox(x, 1.0)
    return x


def _with_faults(stated: Pieces, x: Tensor) -> Tensor:
    """Puts NaN in the problems whose data makes no sense. Raising would read the device."""
    for piece in stated.pieces:
        # A Q that is not convex shows in its basis, and a test of it would factorize in each call.
        for mask, _ in () if isinstance(piece.term, Quadratic) else piece.term.torchpd_faults():
            mask = mask[(None,) * (piece.zero.ndim - mask.ndim)]
            x = poison(flatten(mask, stated.batch_ndim).any(-1), x)
    return x


class Ending(NamedTuple):
    """How one call ends."""

    layer: Any
    tol: float
    steps: int
    whole: bool  # whether to return a `Solution`, or only what the layer's call does

    def _judged(self, x: Tensor, dual: Any, residual: Tensor) -> Solution:
        status = torch.where(residual <= self.tol, int(Status.SOLVED), int(Status.MAX_ITER))
        status = status.masked_fill(residual.isnan(), int(Status.NOT_FINITE))
        return Solution(x, dual, status, torch.full_like(status, self.steps), residual)

    def _converging(self) -> Any:
        """Returns the layer as a solver to `tol` or better, whatever steps it was set to take."""
        layer, tol = self.layer, self.tol
        # The layer's own is kept where it is tighter, since its measure is another one.
        own = min(tol, layer.tol or tol) if layer.tol or tol < _LOOSEST_DEFAULT else None
        max_iter = None if layer.tol == 0 else layer.max_iter
        return variant(layer, tol=own, max_iter=max_iter, schedule=None, backward="implicit")

    def _with_missed_solved(self, stated: AsProgram, found: Solution) -> Solution:
        """Solves just the problems that missed `tol`, from where the steps left them."""
        # A leading dimension lets a mask pick from a call without a batch.
        data = stated.op.solver.mapped(stated.data, lambda part, _: part[None].to(stated.dtype))
        found, count = Solution(*[part[None] for part in found]), len(stated.op.solver.own_ndims)
        missed, layer = ~found.converged, self._converging()
        tensors, start = take_all((data[:count], found), missed)
        options: Any = {name: getattr(layer, name) for name in OPTIONS}
        more = run_piecewise(
            stated.op, data._make(tensors + data[count:]), stated.dtype, options, start, None
        )
        more = more._replace(iterations=more.iterations + self.steps)
        merged = put_all(found, missed, Solution(*map(Tensor.to, more, found)))
        return Solution(*[part[0] for part in merged])

    def of_program(self, stated: AsProgram, steps: Stepped) -> Any:
        """Ends a call of the QP family."""
        x, data, solver = steps.x, stated.data, stated.op.solver
        # Bounds are met exactly, unless that would break the equalities without a check.
        if hasattr(data, "lower") and data.lower.shape[-1] and (self.tol or not data.b.shape[-1]):
            x = clamped(x, data.lower, data.upper)
        if not (self.whole or stated.needs_dual):
            return stated.output(Solution(x, x, x, x, x))  # only its x is read
        multipliers, residual = steps.checked(x)
        dual = solver.signed(data, multipliers[..., : solver.sizes(data).duals])
        found = self._judged(x, dual, residual)
        if not self.whole:
            return stated.output(found)
        if self.tol and any_true(~found.converged):
            found = self._with_missed_solved(stated, found)
        return stated.presented(
            with_objective(found, lambda: Values(solver.objective(data, found.x), None), [])
        )

    def of_sum(self, stated: AsSum, steps: Stepped, given: dict[str, Any]) -> Any:
        """Ends a call on a sum of terms. If any problem missed `tol`, the layer gets the batch."""
        x = _with_faults(stated.pieces, _within_sets(stated.pieces, steps.x))
        if not self.whole:
            return stated.output(x)
        duals, residual = steps.checked(x)
        found = self._judged(stated.output(x), stated.dual(x, duals), residual)
        found = with_objective(
            found, lambda: values_of_pieces(stated.pieces, [x], duals, False), []
        )
        if not (self.tol and any_true(missed := ~found.converged)):
            return found
        more = self._converging().solve(**given, warm_start=found)
        both = select(missed, more._replace(iterations=more.iterations + self.steps), found)
        return with_objective(
            both, lambda: Values(more.objective.where(missed, found.objective), None), []
        )
