"""`Minimize`: a problem stated as a sum of terms.

Only a `Solution`'s x may be a tuple on the way through a transform or an op. So between `minimize`
and `_solve` the terms' duals travel in that tuple, after x, both in starts and in results.
"""

from __future__ import annotations

import functools
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .._base import arguments
from .._base.precision import full_precision, keep_precision_backward
from .._methods.settings import Settings
from .._solution import Callback, Solution
from .._sums.pieces import Pieces, Route, Start
from .._sums.route import solve_termwise, termwise_route
from .._torch.entry import entry
from .._torch.layer import Layer, initial_point, poison
from .._torch.objective import with_objective
from .._torch.options import Defaults, Options, optional, resolved
from .._torch.solver import Pair
from .._torch.stated import Family, register, solve_stated
from ..terms import Proximable
from ..terms._base import Term
from .as_blocks import InBlocks
from .objective import values_of_pieces
from .routing import cheapest_route, with_snapped_variables
from .shapes import Shape
from .stating import StatedSum

_DEFAULTS = Defaults(tol=(1e-5, 1e-7), backward_tol=(1e-3, 1e-4), max_iter=20_000)


def _chosen(stated: Pieces, settings: Settings, callback: Callback | None) -> Route:
    """Picks the cheapest route to a converged answer, and else one whose iterates can be seen.

    A schedule that is not learned is one of the algorithms on whole blocks.
    """
    if settings.schedule is None:
        if settings.converges and callback is None:
            if route := cheapest_route(stated, settings):
                return route
        elif route := termwise_route(stated, settings):
            return Route(
                route.summary, functools.partial(solve_termwise, stated, callback=callback)
            )
    blocks = InBlocks(stated, may_sync=settings.tol > 0)
    return Route(blocks.summary, functools.partial(blocks.solve, callback=callback))


def _presented(stated: StatedSum, tol: float, found: Solution) -> Solution:
    """Returns it in the user's terms and dtype. A converged x meets its bounds exactly."""
    (zero,) = stated.pieces.zeros
    x, residual = found.x[0].to(zero), found.residual.to(zero)
    duals = stated.shown_duals(x, found.dual)
    for piece in stated.pieces.pieces:
        if tol and isinstance(piece.term, Proximable) and piece.is_on_variable():
            x = piece.term.torchpd_confined(x, stated.dtype)
    parts = stated.shown_x(x), *duals
    return Solution(parts, residual.new_zeros(0), found.status, found.iterations, residual)


def _blank(call: Any, options: Options, warm: Pair) -> Solution:
    """Returns a `Solution` of the right shapes and dtypes, without solving."""
    stated = StatedSum(*call, start=warm.x)  # type: ignore[misc]
    (zero,), duals = stated.pieces.zeros, [piece.zero for piece in stated.pieces.pieces]
    batch = zero.new_zeros(zero.shape[: stated.pieces.batch_ndim])
    return _presented(stated, 0.0, Solution([zero], duals, batch.long(), batch.long(), batch))  # type: ignore


def _solve(call: Any, options: Options, warm: Pair, callback: Callback | None) -> Solution:
    """Reads the objective, checks its data, and solves by the route that `_chosen` picks."""
    stated = StatedSum(*call, start=warm.x)  # type: ignore[misc]
    pieces = stated.pieces._replace(has_backward_tol=options["backward_tol"] is not None)
    (zero,), start = pieces.zeros, Start() if warm.x is None else stated.start(*warm.x)
    settings = resolved(options, _DEFAULTS, stated.dtype, zero)
    present = functools.partial(_presented, stated, settings.tol)
    with full_precision(zero.device):
        if settings.tol:
            arguments.refuse_faults(stated.faults())
        else:  # raising would need the host, so bad data gives NaN
            x = zero if start.variables is None else start.variables[0]
            for mask, _ in stated.faults():
                x = poison(mask.any(), x)
            start = start._replace(variables=[x])
        shown = callback and (lambda step: callback(_apart(present(step))))
        found = _chosen(pieces, settings, shown).solve(start, settings)
        if settings.converges:
            found = with_snapped_variables(pieces, found, settings.tol)
        solution = present(found)
    if settings.unrolled:
        keep_precision_backward(*solution.x)
    x = solution.x[0]
    values = functools.partial(values_of_pieces, pieces, [x], found.dual, not settings.unrolled)
    return with_objective(solution, values, [x, *stated.tensors.values()])


def _apart(found: Solution) -> Solution:
    """Moves the duals from behind x to their own field."""
    x, *duals = found.x
    return Solution(x, tuple(duals), found.status, found.iterations, found.residual)  # type: ignore


register("minimize", Family(_solve, _blank))


def minimize(
    objective: Term,
    ndim: int | None,
    shape: Shape,
    options: Options,
    warm_start: Solution | Pair | Tensor | None,
    callback: Callback | None,
    layer: str = "Minimize",
) -> Solution:
    """Solves, also under transforms and compilers. `layer` is the name that messages give."""
    x, duals = initial_point(warm_start)
    start = Pair(None if x is None else (x, *(duals if isinstance(duals, tuple) else ())), None)  # type: ignore
    call = objective, ndim, shape, layer  # exported programs store it in this form
    return _apart(solve_stated("minimize", call, options, start, callback))


class Minimize(Layer):
    """Minimizes a sum of terms, such as ``SquaredDistance(y) @ K + 0.1 * L1() @ D``.

    Args:
        ndim: Trailing dimensions of x that form one problem, if more than its terms say.
        **options: The options of every layer.
    """

    _checks = {"ndim": optional(arguments.count)}

    def __init__(self, *, ndim: int | None = None, **options: Unpack[Options]) -> None:
        super().__init__(options)
        self.ndim = ndim

    def forward(self, objective: Term, shape: Shape = None) -> Tensor:
        """The minimizer."""
        return self.solve(objective, shape).x

    @entry
    def solve(
        self,
        objective: Term,
        shape: Shape = None,
        *,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The minimizer with its status, and as `dual` minus a subgradient of each term.

        `shape` is that of x, for when neither the data nor a warm start has it.
        """
        return minimize(objective, self.ndim, shape, self._options(), warm_start, callback)

    def explain(self, objective: Term, shape: Shape = None) -> str:
        """Which route a call would take, and why."""
        stated = StatedSum(objective, self.ndim, shape)
        (zero,), count = stated.pieces.zeros, stated.pieces.batch_ndim
        settings = resolved(self._options(), _DEFAULTS, stated.dtype, zero)
        if settings.may_reroute:
            why = "only the limit counts, so it is the cheapest by estimate of those that apply"
        else:
            why = "a schedule, tol=0 and unrolling ask for the paper's own iterates"
        own, terms = tuple(stated.shown_x(zero).shape[count:]), ", ".join(stated.summands)
        return (
            f"Problem: x of shape {own}, in a batch of {zero.shape[:count].numel()}; {terms}.\n"
            f"Route: {_chosen(stated.pieces, settings, None).summary}.\nWhy: {why}."
        )
