"""A sum of pieces as the paper's problem (5) or (13), for its algorithms on whole blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import Scalar
from .._methods.planning import Recipe
from .._methods.problem import Block, Problem
from .._methods.settings import Settings
from .._solution import Callback, Solution
from .._sums.in_blocks import solve_eagerly
from .._sums.pieces import Piece, Pieces, Start
from ..operators import Operator, Scaling, Stack
from ..terms import Equal, LeastSquares, Proximable, SquaredDistance
from ..terms._base import QuadraticForm, Summand, Term
from ..terms._merged import SmoothSum
from .assembly import may_widen


class _Smooth(SmoothSum):
    """Only its terms of x itself count as strongly convex; fixed iterates depend on that."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        summands = [Summand(piece.term, _operator(piece), piece.offset) for piece in pieces]
        super().__init__([piece.term for piece in pieces], summands)  # type: ignore[misc]
        self._of_x = tuple(piece.term for piece in pieces if piece.is_on(0))

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        return sum(term.torchpd_modulus(x, batch_ndim) for term in self._of_x)


class _Separate(Proximable):
    """Each term on its own stretch of one vector, which holds its argument times a factor."""

    def __init__(self, pieces: Sequence[Piece], factors: Sequence[float], batch_ndim: int) -> None:
        self.terms, self._factors = tuple(piece.term for piece in pieces), factors
        self._shapes = [piece.zero.shape[batch_ndim:] for piece in pieces]
        self.separable = all(term.separable for term in self.terms)  # type: ignore[attr-defined]

    def apart(self, v: Tensor) -> list[Tensor]:
        parts = v.split([shape.numel() for shape in self._shapes], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        pairs = zip(parts, self._shapes, strict=True)
        return torch.cat([part.flatten(-len(shape)) for part, shape in pairs], -1)

    def _steps(self, step: Scalar) -> list[Scalar]:
        if not isinstance(step, Tensor) or not step.ndim:
            return [step] * len(self.terms)
        if step.shape[-1] > 1:
            return list(self.apart(step))
        return [step.view(*step.shape[:-1], *[1] * len(shape)) for shape in self._shapes]

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        each = zip(self.terms, self.apart(v), self._steps(step), self._factors, strict=True)
        return self.joined([f * g.prox(part / f, t / f**2) for g, part, t, f in each])  # type: ignore

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        steps, margins = self._steps(step), self._steps(margin.expand_as(v))
        each = zip(self.terms, self.apart(v), steps, margins, self._factors, strict=True)
        sides = [f * g.torchpd_kink_side(p / f, t / f**2, m / f) for g, p, t, m, f in each]  # type: ignore
        return self.joined(sides)


def _operator(piece: Piece) -> Operator:
    assert piece.operators[0] is not None
    return piece.operators[0]


def _as_quadratic(piece: Piece) -> Term | None:
    """As one term of x that a subproblem can keep exactly."""
    term = piece.term
    if isinstance(term, QuadraticForm) and piece.is_on(0):
        return term
    if type(term) is SquaredDistance and isinstance(term.weight, float):
        root = term.weight**0.5
        return LeastSquares(_operator(piece) * root, root * (term.target - _offset(piece)))
    return None


class InBlocks:
    """Algorithm 1 takes one term of x and one constraint; Algorithm 2 takes the rest into y."""

    def __init__(self, stated: Pieces, may_sync: bool) -> None:
        if may_widen(stated.zeros[0].device, stated.parts()):
            stated = stated.to(torch.float64)
        (zero,), count = stated.zeros, stated.batch_ndim
        self.pieces = pieces = stated.pieces
        hard = [
            i
            for i, p in enumerate(pieces)
            if isinstance(p.term, Proximable) and not isinstance(p.term, QuadraticForm)
        ]
        equal = [i for i in hard if type(pieces[i].term) is Equal][:1]
        rest = [i for i in hard if i not in equal]
        self.is_first = len(rest) <= 1 and all(pieces[i].is_on(0) for i in rest)
        self.own, self.linked = (rest, equal) if self.is_first else ([], hard)
        smooth, term = [i for i in range(len(pieces)) if i not in hard], None
        if self.own:
            term = pieces[self.own[0]].term
        elif exact := [i for i in smooth if _as_quadratic(pieces[i])][:1]:
            term, smooth = _as_quadratic(pieces[exact[0]]), [i for i in smooth if i not in exact]
        h = _Smooth([pieces[i] for i in smooth]) if smooth else None
        linked = [pieces[i] for i in self.linked]
        self.separate: _Separate | None = None
        self.factors, self.layer = [1.0], stated.layer
        operator: Operator
        first: list[Block] = []
        if not linked:
            operator, b = Scaling(0.0), zero
        elif self.is_first:
            (piece,) = linked
            assert isinstance(piece.term, Equal)
            operator, b = _operator(piece), piece.term.prox(piece.zero, 1.0) - _offset(piece)
        else:
            operator, b, y = self._rows(linked, zero, count, may_sync)
            first = [Block(Scaling(-1.0), torch.zeros_like(b), count, term=y)]
        self.problem = Problem((*first, Block(operator, zero, count, term=term, smooth=h)), b)

    def _rows(
        self, linked: Sequence[Piece], zero: Tensor, count: int, may_sync: bool
    ) -> tuple[Operator, Tensor, Term]:
        if len(linked) == 1:
            return _operator(linked[0]), -_offset(linked[0]), linked[0].term
        # Operators of one size give each term the penalty that suits it.
        with torch.no_grad():
            sizes = [
                torch.as_tensor(_operator(p).torchpd_squared_norm(zero, count)) for p in linked
            ]
        known = [float(size.amax()) if may_sync and size.numel() else 1.0 for size in sizes]
        self.factors = [2.0 ** -round(math.log2(s) / 2) if 0 < s < math.inf else 1.0 for s in known]
        self.separate = _Separate(linked, self.factors, count)
        pairs = list(zip(linked, self.factors, strict=True))
        stack = Stack([_operator(piece) * f for piece, f in pairs], shape=zero.shape[count:])
        return stack, self.separate.joined([-f * _offset(p) for p, f in pairs]), self.separate

    @property
    def summary(self) -> str:
        if self.is_first:
            return "Algorithm 1, with the smooth terms linearized and the others kept exactly"
        return f"Algorithm 2, with {len(self.linked)} terms in its first block"

    def _start(self, start: Start) -> tuple[list[Tensor | None], Tensor | None]:
        last, b = self.problem.blocks[-1], self.problem.b
        x = None if start.variables is None else start.variables[0].to(last.zero)
        assert b is not None
        y = None if x is None else (last.operator(x) - b).detach()
        variables = [x] if self.is_first else [y, x]
        given = [None if start.duals is None else start.duals[i] for i in self.linked]
        duals = [
            d.to(last.zero) / f for d, f in zip(given, self.factors, strict=False) if d is not None
        ]
        if not duals or len(duals) < len(given):
            return variables, None
        return variables, duals[0] if self.separate is None else self.separate.joined(duals)

    def _shown(self, found: Solution) -> Solution:
        x, last = found.x[-1], self.problem.blocks[-1]
        parts = [found.dual] if self.separate is None else self.separate.apart(found.dual)
        duals = {i: f * part for i, part, f in zip(self.linked, parts, self.factors, strict=False)}
        for i in self.own:
            duals[i] = last.gradient(x) - last.operator.adjoint(found.dual)
        for i, piece in enumerate(self.pieces):
            if i not in duals:
                duals[i] = -piece.term.gradient(piece.argument([x]))  # type: ignore[attr-defined]
        return found._replace(x=(x,), dual=tuple(duals[i] for i in range(len(self.pieces))))

    def solve(self, start: Start, settings: Settings, callback: Callback | None) -> Solution:
        recipe = Recipe("LALM" if self.is_first else "LADMM", "auto")
        return solve_eagerly(
            self.layer,
            self.problem,
            recipe,
            (),
            self._start(start),
            settings,
            self._shown,
            callback,
            strict=True,
        )


def _offset(piece: Piece) -> Tensor:
    return piece.zero if piece.offset is None else piece.zero + piece.offset
