"""A sum of pieces as the paper's problem (5) or (13), for its algorithms on whole blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.batch import Scalar, tensor_of
from .._base.host import widest_float
from .._methods.planning import Recipe
from .._methods.problem import Block, Problem
from .._methods.settings import Settings
from .._solution import Callback, Solution
from .._sums.in_blocks import solve_eagerly
from .._sums.pieces import Pieces, Start
from ..operators import Scaling, Stack
from ..terms import Equal, LeastSquares, Proximable, SquaredDistance
from ..terms._base import QuadraticForm, Summand, Term
from ..terms._merged import SmoothSum


def may_widen(like: Tensor, parts: Sequence[Any]) -> bool:
    """Says whether the algorithms on blocks should work in float64. Parts may be None.

    Growing penalties amplify rounding, and on a CPU float64 costs little. But users' code, which
    may close over float32 tensors, cannot be given it.
    """
    is_cheap = like.is_cpu and widest_float(like.device) == torch.float64
    return is_cheap and all(part.torchpd_is_built_in() for part in parts if part)


class _LinearizedTerms(SmoothSum):
    """Only its terms of x itself count as strongly convex; released iterates depend on that."""

    def __init__(self, pieces: Sequence[Any]) -> None:
        summands = [Summand(piece.term, piece.operators[0], piece.offset) for piece in pieces]
        super().__init__([piece.term for piece in pieces], summands)
        self._of_x = tuple(piece.term for piece in pieces if piece.is_on_variable())

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        return sum(term.torchpd_modulus(x, batch_ndim) for term in self._of_x)


class _StackedTerms(Proximable):
    """Each term on its own stretch of one vector, which holds its argument times a factor."""

    def __init__(self, pieces: Sequence[Any], factors: Sequence[float], batch_ndim: int) -> None:
        self.terms, self._factors = tuple(piece.term for piece in pieces), factors
        self._shapes = [piece.zero.shape[batch_ndim:] for piece in pieces]
        self.separable = all(term.separable for term in self.terms)

    def apart(self, v: Any, power: int) -> list[Any]:
        """Returns each term's stretch in its own shape, times its factor to this power.

        v may also be a number, or one for each problem.
        """
        sizes, shapes = [shape.numel() for shape in self._shapes], self._shapes
        if not getattr(v, "ndim", 0):
            parts = [v] * len(shapes)
        elif v.shape[-1] == sum(sizes):
            parts = list(map(Tensor.unflatten, v.split(sizes, -1), [-1] * len(shapes), shapes))
        else:
            parts = [v.view(*v.shape[:-1], *[1] * len(shape)) for shape in shapes]
        return [part * f**power for part, f in zip(parts, self._factors, strict=True)]

    def joined(self, parts: Sequence[Any], power: int) -> Tensor:
        """Returns one vector of the parts, each times its factor to this power."""
        each = zip(parts, self._shapes, self._factors, strict=True)
        return torch.cat([part.flatten(-len(shape)) * f**power for part, shape, f in each], -1)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        each = zip(self.terms, self.apart(v, -1), self.apart(step, -2), strict=True)
        return self.joined([term.prox(*own) for term, *own in each], 1)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        margins = self.apart(margin.expand_as(v), -1)
        each = zip(self.terms, self.apart(v, -1), self.apart(step, -2), margins, strict=True)
        return self.joined([term.torchpd_kink_side(*own) for term, *own in each], 1)


def _offset(piece: Any) -> Tensor:
    """Returns it in the whole shape of the argument."""
    return piece.zero if piece.offset is None else piece.zero + piece.offset


def _as_quadratic(piece: Any) -> Term | None:
    """Returns the piece as one quadratic of x, which a subproblem can keep exactly."""
    term = piece.term
    if isinstance(term, QuadraticForm) and piece.is_on_variable():
        return term
    if type(term) is SquaredDistance and isinstance(term.weight, float):
        root = term.weight**0.5
        return LeastSquares(piece.operators[0] * root, root * (term.target - _offset(piece)))
    return None


def _terms_of_x(exact: Term | None, smooth: list[Any]) -> dict[str, Any]:
    """Returns those of x's `Block`. Without an `exact` one, the first quadratic takes its place."""
    linearized = []
    for piece in smooth:
        if exact is None and (exact := _as_quadratic(piece)):
            continue
        linearized.append(piece)
    return {"term": exact, "smooth": _LinearizedTerms(linearized) if linearized else None}


@torch.no_grad()
def _factor(piece: Any, zero: Tensor, batch_ndim: int) -> float:
    """Returns the power of two that brings its operator's norm near 1. It reads the device."""
    squares = tensor_of(piece.operators[0].torchpd_squared_norm(zero, batch_ndim))
    size = float(squares.amax()) if squares.numel() else 1.0
    return 2.0 ** -round(math.log2(size) / 2) if 0 < size < math.inf else 1.0


class InBlocks:
    """Uses Algorithm 1 for at most one `Equal` and one prox of x itself, and else Algorithm 2.

    That takes the arguments of all terms with a prox as its y.

    Attributes:
        linked: The places of the pieces that make up the constraint.
        own: That of the piece whose prox stays with x, if any.
        stacked: The term of y, if several pieces share it.
    """

    stacked: _StackedTerms | None = None

    def __init__(self, stated: Pieces, may_sync: bool) -> None:
        if may_widen(stated.zeros[0], stated.parts()):
            stated = stated.to(torch.float64)
        self.stated: Any = stated
        pieces, nonsmooth, smooth = stated.pieces, [], []
        for place, piece in enumerate(pieces):
            if isinstance(piece.term, Proximable) and not isinstance(piece.term, QuadraticForm):
                nonsmooth.append(place)
            else:
                smooth.append(piece)
        equal = [i for i in nonsmooth if type(pieces[i].term) is Equal][:1]
        rest = [i for i in nonsmooth if i not in equal]
        self.is_lalm = not rest or (len(rest) == 1 and pieces[rest[0]].is_on_variable())
        self.own, self.linked = (rest, equal) if self.is_lalm else ([], nonsmooth)
        operator, b, of_y = self._constraint(may_sync)
        terms = _terms_of_x(pieces[rest[0]].term if self.own else None, smooth)
        blocks = [Block(operator, stated.zeros[0], stated.batch_ndim, **terms)]
        self.summary = "Algorithm 1, with the smooth terms linearized and the others kept exactly"
        if not self.is_lalm:
            blocks.insert(
                0, Block(Scaling(-1.0), torch.zeros_like(b), stated.batch_ndim, term=of_y)
            )
            self.summary = f"Algorithm 2, with {len(nonsmooth)} terms in its first block"
        self.problem: Any = Problem(tuple(blocks), b)

    def _constraint(self, may_sync: bool) -> tuple[Any, Tensor, Term | None]:
        """Returns A and b of Ax = b, or of Ax − y = b, and then also the term of y."""
        (zero,), count = self.stated.zeros, self.stated.batch_ndim
        linked = [self.stated.pieces[i] for i in self.linked]
        if not linked:  # Algorithm 1 needs a constraint, and 0·x = 0 is none
            return Scaling(0.0), zero, None
        if len(linked) == 1:
            (piece,) = linked
            b = piece.term.prox(piece.zero, 1.0) if self.is_lalm else 0
            return piece.operators[0], b - _offset(piece), piece.term
        # Operators of one size give each term the penalty that suits it.
        factors = [_factor(piece, zero, count) if may_sync else 1.0 for piece in linked]
        self.stacked = _StackedTerms(linked, factors, count)
        scaled = [piece.operators[0] * f for piece, f in zip(linked, factors, strict=True)]
        b = -self.stacked.joined(list(map(_offset, linked)), 1)
        return Stack(scaled, shape=zero.shape[count:]), b, self.stacked

    def _start(self, start: Start) -> tuple[list[Any], Tensor | None]:
        """Returns a start for each block, and for the constraint's dual."""
        last, b, x, y = self.problem.blocks[-1], self.problem.b, None, None
        if start.variables:
            x = start.variables[0].to(b)
            y = (last.operator(x) - b).detach()
        variables = [x] if self.is_lalm else [y, x]
        duals: list[Any] = [start.duals[i] for i in self.linked] if start.duals else []
        if not duals or any(dual is None for dual in duals):
            return variables, None
        return variables, (self.stacked.joined(duals, -1) if self.stacked else duals[0]).to(b)

    def _shown(self, found: Solution) -> Solution:
        """Returns it with x alone, and with minus a subgradient of each piece as its dual."""
        x, last, duals = found.x[-1], self.problem.blocks[-1], []
        linked = self.stacked.apart(found.dual, 1) if self.stacked else [found.dual]
        for place, piece in enumerate(self.stated.pieces):
            if place in self.linked:
                duals.append(linked.pop(0))
            elif place in self.own:
                duals.append(last.gradient(x) - last.operator.adjoint(found.dual))
            else:
                duals.append(-piece.term.gradient(piece.argument([x])))
        return found._replace(x=(x,), dual=tuple(duals))  # type: ignore[arg-type]

    def solve(self, start: Start, settings: Settings, callback: Callback | None) -> Solution:
        """Solves as a `Route` does."""
        recipe = Recipe("LALM" if self.is_lalm else "LADMM", "auto")
        rest = self._start(start), settings, self._shown, callback
        return solve_eagerly(self.stated.layer, self.problem, recipe, (), *rest, strict=True)
