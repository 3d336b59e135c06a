"""A start that already meets the tolerance, which an interior-point method would throw away."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.batch import norm, positive_or, ratio, spread
from .._base.host import any_true
from .._methods.settings import Settings
from .._solution import Solution, Status
from .._sums.pieces import Piece, Pieces, Start
from ..terms import Proximable, Smooth


def _smooth_duals(stated: Pieces, x: Tensor) -> dict[int, Tensor]:
    return {
        place: piece.zero - piece.term.gradient(piece.argument([x]))
        for place, piece in enumerate(stated.pieces)
        if isinstance(piece.term, Smooth)
    }


def _pull(piece: Piece, dual: Tensor) -> Tensor:
    (operator,) = piece.operators
    assert operator is not None
    return operator.adjoint(dual)


def _total(stated: Pieces, duals: dict[int, Tensor]) -> Tensor:
    return sum((_pull(stated.pieces[p], dual) for p, dual in duals.items()), stated.zeros[0])


def _length(stated: Pieces, x: Tensor, force: Tensor) -> Tensor:
    """Of x, but at most how far the smooth terms would move it, which no offset inflates."""
    size, eps = functools.partial(norm, batch_ndim=stated.batch_ndim), torch.finfo(x.dtype).eps
    change = size(_total(stated, _smooth_duals(stated, x + force)) - force)
    reach = size(force).square() / change.maximum(size(force))  # finite without curvature too
    return torch.where(size(x) <= 4 * eps * reach, eps**0.5 * reach, size(x).minimum(reach))


def _assessed(
    stated: Pieces, x: Tensor, given: Sequence[Tensor | None]
) -> tuple[list[Tensor], Tensor] | None:
    """The duals and the KKT residual. One term of x itself may get its dual from the balance."""
    pieces, size = stated.pieces, functools.partial(norm, batch_ndim=stated.batch_ndim)
    duals = _smooth_duals(stated, x)
    force = _total(stated, duals)
    varying = size(_total(stated, _smooth_duals(stated, 2 * x)) - force)
    length = _length(stated, x, force)
    kinked = [place for place in range(len(pieces)) if place not in duals]
    duals |= {place: dual for place in kinked if (dual := given[place]) is not None}
    if missing := [place for place in kinked if place not in duals]:
        if len(missing) > 1 or not pieces[missing[0]].is_on(0):
            return None
        duals[missing[0]] = -_total(stated, duals)
    pulls = {place: _pull(pieces[place], dual) for place, dual in duals.items()}
    forces = functools.reduce(torch.maximum, map(size, pulls.values()))
    forces = forces.minimum(varying.maximum(size(force)))  # linear parts that cancel hide errors
    imbalance = size(sum(pulls.values(), stated.zeros[0]))
    residual = torch.where(forces > 0, imbalance / forces, torch.inf)
    for place in kinked:
        term, u, dual = pieces[place].term, pieces[place].argument([x]), duals[place]
        assert isinstance(term, Proximable)
        gain = positive_or(size(pulls[place]) / size(dual), ratio(size(u), size(x)))
        scale = gain * length
        step = spread(positive_or(scale * gain / forces, 1.0), u)
        residual = residual.maximum(ratio(size(u - term.prox(u - step * dual, step)), scale))
    return [duals[place] for place in range(len(pieces))], residual


def unless_solved(
    stated: Pieces, solve: Callable[[Start, Settings], Solution], start: Start, settings: Settings
) -> Solution:
    """A gradient needs the solve."""
    is_learned = torch.is_grad_enabled() and stated.learned()
    if start.variables and start.duals and len(stated.zeros) == 1 and not is_learned:
        x = start.variables[0].detach().clone()
        with torch.no_grad():
            found = _assessed(stated, x, start.duals)
        if found is not None and not any_true(~(found[1] <= settings.tol)):
            duals = tuple(dual.detach().clone() for dual in found[0])
            none = torch.zeros_like(found[1], dtype=torch.int64)
            return Solution((x,), duals, none + int(Status.SOLVED), none, found[1])  # type: ignore[arg-type]
    return solve(start, settings)
