"""`Minimize`: a problem stated as a sum of terms."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.precision import full_precision, keep_precision_backward
from .._methods.settings import Settings
from .._solution import Callback, Solution
from .._sums.pairs import as_pairs, from_pairs
from .._sums.pieces import Pieces, Start
from .._sums.route import solve_termwise, termwise_route
from .._torch.entry import entry
from .._torch.layer import Layer, checked_start, initial_point, poison
from .._torch.objective import with_objective
from .._torch.options import Defaults, Options, optional, resolved
from .._torch.solver import COLD, Pair
from .._torch.stated import Family, register, solve_stated
from ..terms import Proximable, Smooth
from ..terms._algebra import Summand
from ..terms._base import Term
from .as_blocks import InBlocks
from .assembly import Hints
from .objective import values_of_pieces
from .routing import cheapest_route, sharpened
from .stating import argument_of, faults, named, state

if TYPE_CHECKING:
    from typing_extensions import Unpack

_DEFAULTS = Defaults(tol=(1e-5, 1e-7), backward_tol=(1e-3, 1e-4), max_iter=20_000)

Shape = Sequence[int] | int | None
Solve = Callable[[Start, Settings], Solution]


def _chosen(stated: Pieces, settings: Settings, callback: Callback | None) -> tuple[str, Solve]:
    """What would be done, and the function that does it."""
    if settings.schedule is None:
        if settings.converges and callback is None:
            if route := cheapest_route(stated, settings):
                return route.summary, route.solve
        elif route := termwise_route(stated, settings):
            return route.summary, functools.partial(solve_termwise, stated, callback=callback)
    blocks = InBlocks(stated, may_sync=settings.tol > 0)
    return blocks.summary, functools.partial(blocks.solve, callback=callback)


def _read(call: Any, start: Pair) -> tuple[Pieces, list[Summand], torch.dtype]:
    objective, ndim, shape, layer = call
    hints = Hints.checked(ndim, shape, None if start.x is None else start.x[0])
    stated, summands, dtype = state(objective, hints)
    return stated._replace(layer=layer), summands, dtype


def _start(stated: Pieces, summands: Sequence[Summand], warm: Pair) -> Start:
    """A smooth term's dual follows from x."""
    if warm.x is None:
        return Start()
    x, *given = warm.x
    if given and len(given) != len(summands):
        raise ValueError(
            f"warm_start.dual must have one entry per term, which is {len(summands)}, got "
            f"{len(given)}; pass warm_start.x alone"
        )

    def checked(name: str, value: Tensor, zero: Tensor) -> Tensor:
        return as_pairs(checked_start(name, value, zero.shape, zero), stated.batch_ndim)  # type: ignore

    duals: list[Tensor | None] = [None] * len(summands)
    for index, (piece, dual) in enumerate(zip(stated.pieces, given, strict=False)):
        zero = from_pairs(stated, index, piece.zero)
        if isinstance(piece.term, Proximable) and zero.shape == dual.shape:
            duals[index] = checked("warm_start.dual", dual, zero)
    return Start([checked("warm_start.x", x, from_pairs(stated, -1, stated.zeros[0]))], duals)


def presented_x(stated: Pieces, dtype: torch.dtype, x: Tensor) -> Tensor:
    return from_pairs(stated, -1, x.to(dtype))


def duals_of_summands(
    stated: Pieces,
    summands: Sequence[Summand],
    dtype: torch.dtype,
    x: Tensor,
    duals: Sequence[Tensor],
) -> tuple[Tensor, ...]:
    """From those of the pieces, which differ where a term's own operator was moved out of it."""
    found, x = [], from_pairs(stated, -1, x)
    for index, summand in enumerate(summands):
        if stated.pieces[index].term is not summand.term and isinstance(summand.term, Smooth):
            dual = -summand.term.gradient(argument_of(summand, x))
        else:
            dual = from_pairs(stated, index, duals[index])
        found.append(arguments.as_tensor(dual, dtype, x.device))
    return tuple(found)


def _presented(
    stated: Pieces, summands: Sequence[Summand], dtype: torch.dtype, tol: float, found: Solution
) -> Solution:
    """With the duals after x, since only x may be a tuple on the way through a transform."""
    x = found.x[0].to(stated.zeros[0].dtype)
    duals = duals_of_summands(stated, summands, dtype, x, found.dual)
    for piece in stated.pieces:
        if tol and isinstance(piece.term, Proximable) and piece.is_on(0):
            x = piece.term.torchpd_confined(x, dtype)
    parts = presented_x(stated, dtype, x), *duals
    residual = found.residual.to(arguments.working_dtype(dtype))
    return Solution(parts, residual.new_zeros(0), found.status, found.iterations, residual)


def _blank(call: Any, options: Options, start: Pair) -> Solution:
    stated, summands, dtype = _read(call, start)
    batch = stated.zeros[0].new_zeros(stated.zeros[0].shape[: stated.batch_ndim])
    duals = [
        term.prox(argument, 1.0) if isinstance(term, Proximable) else term.gradient(argument)  # type: ignore
        for term, argument in ((p.term, p.argument(stated.zeros)) for p in stated.pieces)
    ]
    found = Solution(stated.zeros, duals, batch.long(), batch.long(), batch)  # type: ignore
    return _presented(stated, summands, dtype, 0.0, found)


def _solve(call: Any, options: Options, warm: Pair, callback: Callback | None) -> Solution:
    if callback is not None:
        arguments.function("callback", callback)
    tensors = call[0].torchpd_tensors("objective")
    with full_precision(arguments.common_device(tensors)):
        stated, summands, dtype = _read(call, warm)
        stated = stated._replace(has_backward_tol=options["backward_tol"] is not None)
        settings = resolved(options, _DEFAULTS, dtype, stated.zeros[0])
        present = functools.partial(_presented, stated, summands, dtype, settings.tol)
        start, bad = _start(stated, summands, warm), faults(stated, summands)
        if settings.tol:
            arguments.refuse_faults([*call[0].torchpd_faults(), *bad])
        else:  # raising would need the host, so bad data gives NaN
            x = stated.zeros[0] if start.variables is None else start.variables[0]
            for mask, _ in (*call[0].torchpd_faults(), *bad):
                x = poison(mask.any(), x)
            start = start._replace(variables=[x])
        shown = callback and (lambda step: callback(_apart(present(step))))
        found = _chosen(stated, settings, shown)[1](start, settings)
        found = sharpened(stated, found, settings.tol) if settings.converges else found
        solution = present(found)
    if settings.unrolled:
        keep_precision_backward(*solution.x)
    values = functools.partial(
        values_of_pieces, stated, solution.x[0], found.dual, not settings.unrolled
    )
    return with_objective(solution, values, [solution.x[0], *tensors.values()])


def _apart(found: Solution) -> Solution:
    x, *duals = found.x
    return Solution(x, tuple(duals), found.status, found.iterations, found.residual)  # type: ignore


register("minimize", Family(_solve, _blank))


def checked_objective(objective: object) -> Term:
    if not isinstance(objective, Term):
        raise TypeError(
            f"objective must be a sum of torchpd.terms, got {arguments.describe(objective)}; "
            "wrap a smooth function in terms.Differentiable, and a prox in terms.Prox"
        )
    return objective


def minimize(
    objective: Term,
    ndim: int | None,
    shape: Shape,
    options: Options,
    warm_start: Solution | Pair | Tensor | None,
    callback: Callback | None,
    layer: str = "Minimize",
) -> Solution:
    x, duals = initial_point(warm_start)
    start = Pair(None if x is None else (x, *(duals if isinstance(duals, tuple) else ())), None)  # type: ignore
    call = checked_objective(objective), ndim, shape, layer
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
        call = checked_objective(objective), self.ndim, shape, "Minimize"
        stated, summands, dtype = _read(call, COLD)
        zero, count = from_pairs(stated, -1, stated.zeros[0]), stated.batch_ndim
        settings = resolved(self._options(), _DEFAULTS, dtype, zero.real)
        if settings.converges and self.schedule is None:
            why = "only the limit counts, so it is the cheapest by estimate of those that apply"
        else:
            why = "a schedule, tol=0 and unrolling ask for the paper's own iterates"
        terms = ", ".join(named(summands, index) for index in range(len(summands)))
        problems, own = zero.shape[:count].numel(), tuple(zero.shape[count:])
        return (
            f"Problem: x of shape {own}, in a batch of {problems}; {terms}.\n"
            f"Route: {_chosen(stated, settings, None)[0]}.\nWhy: {why}."
        )
