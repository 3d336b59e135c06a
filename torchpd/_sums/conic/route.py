"""From a sum of pieces to a cone program with its cost, and from its solution back."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import Scalar, eps_of, in_dtype, variation_share
from ..._base.host import any_true, widest_float
from ..._base.part import converted
from ..._methods.settings import Settings
from ..._methods.thresholds import CONCLUSIVE_RESIDUAL
from ..._qp import SparseQPData, cone_op, cone_program_cost, least_cost
from ..._solution import Solution
from ..._torch.solver import COLD
from ...operators import Convolution, Operator
from ...operators._algebra import Product, Sum, Transposed
from ...operators._diagonal import number_of
from ...terms import L1, Hinge, Quadratic, Semidefinite, Smooth, SquaredDistance
from ...terms._base import Term
from ...terms._multiples import Multiple
from ...terms._quadratic import precision_of
from ..pieces import Piece, Pieces, Route, Start
from .crossing import with_crossings
from .dual import Dual, dualized
from .entries import Declined, Lister, flat, numbered, spreading
from .forms import FORMS, Site
from .matrices import Matrix, index_for, is_number
from .program import Affine, Program

_WRITING_PER_PIECE = 1e5  # nanoseconds to write it down, and to read its dual
_DISSECTION = 15  # an n×n grid took at least this times n³ products
_HIDDEN_SHARE = 1e-5  # of its size: an x that varies less is solved again, to a tighter `tol`
_TIGHTEST_TOL = 1e-14
_FREE_TOL = 1e-6  # what the defaults for float32 are tightened to


def _unscaled(term: Term) -> tuple[Term, Scalar]:
    """The term without a factor, and that factor."""
    return (term.term, term.factor) if isinstance(term, Multiple) else (term, 1.0)


def _symmetrized(piece: Piece) -> tuple[int, float] | None:
    """The variable that this piece keeps symmetric, and the multiple of it that it takes."""
    used = [(index, A) for index, A in enumerate(piece.operators) if A is not None]
    if type(piece.term) is not Semidefinite or piece.offset is not None or len(used) > 1:
        return None
    index, A = used[0]
    return (index, factor) if (factor := number_of(A)) else None


class _Guess(NamedTuple):
    """From a first solve, with which weights of zero get their derivatives."""

    variables: Sequence[Tensor]
    edge_multipliers: Sequence[Tensor | None]


def _argument(piece: Piece, stated: Pieces, variables: Sequence[Matrix], lister: Lister) -> Affine:
    """The piece's argument as an affine expression of the program's variables."""
    shape, parts = tuple(piece.zero.shape[stated.batch_ndim :]), []
    for A, zero, variable in zip(piece.operators, stated.zeros, variables, strict=True):
        if A is not None:
            matrix, own = lister(A, tuple(zero.shape[stated.batch_ndim :]))
            if own != shape:
                matrix = lister.product(spreading(own, shape), matrix)
            parts.append(matrix.after(variable, lister.like))
    # As a row's bound, an infinite offset would be legal.
    offset = 0.0 if piece.offset is None else piece.offset.where(piece.offset.isfinite(), torch.nan)
    return Affine(tuple(parts), flat(offset, shape), parts[0].height)


def _assembled(program: Program, stated: Pieces, lister: Lister) -> SparseQPData:
    """The program as the solver takes it, with the precision that the sum's data came in."""
    terms = [_unscaled(piece.term)[0] for piece in stated.pieces]
    eps = max([eps_of(lister.batch), *(precision_of(t) for t in terms if type(t) is Quadratic)])
    return program.data(lister.batch.shape, eps, stated.layer)


def _slope(piece: Piece, variables: Sequence[Tensor]) -> Tensor:
    """Zeros that have the derivative of the term's subgradient by its tensors."""
    u = piece.argument(variables).detach()
    if isinstance(piece.term, Smooth) and piece.term.torchpd_has_restricted_domain():
        u = torch.where(u > 0, u, 1)  # on the edge nothing moves, and the slope is infinite
        slope = piece.term.gradient(u)
    else:
        value = piece.term.torchpd_addends(u.requires_grad_()).sum()
        (slope,) = torch.autograd.grad(value, u, create_graph=True)
    return slope - slope.detach()


class _Written:
    """A sum as a cone program, with what it takes to read x and the duals back.

    With a `guess`, terms of weight zero get a linear cost of value zero, which carries the
    derivative by that weight.

    Attributes:
        absorbed: Per variable, the piece that made it symmetric.
        picks: Per variable, the matrix that takes it from the program's x.
    """

    def __init__(self, stated: Pieces, lister: Lister, guess: _Guess | None = None) -> None:
        program, batch_ndim = Program(lister.like), stated.batch_ndim
        self.stated, self.lister = stated, lister
        self.absorbed, self.picks, self.sites = {}, [], []
        for number, piece in enumerate(stated.pieces):
            if found := _symmetrized(piece):
                self.absorbed[found[0]] = number, found[1]
        for index, zero in enumerate(stated.zeros):
            first, own = program.size, numbered(zero.shape[batch_ndim:])
            if index in self.absorbed:  # one variable serves both triangles
                own = np.unique(np.maximum(own, own.swapaxes(-2, -1)), return_inverse=True)[1]
            program.variable(int(own.max()) + 1)
            self.picks.append(Matrix.picking(first + own.ravel(), program.size))
        for number, piece in enumerate(stated.pieces):
            (term, factor), u = _unscaled(piece.term), _argument(piece, stated, self.picks, lister)
            site = Site(program, lister, u, tuple(piece.zero.shape[batch_ndim:]), factor)
            site.edge_multiplier = guess and guess.edge_multipliers[number]
            site.read = FORMS[type(term)](site, term)
            if guess is not None and site.idle is not None:
                slope = site.flat(_slope(piece, guess.variables))
                program.add_cost(site.unless_idle(0.0, slope), u)
            self.sites.append(site)
        self.data = _assembled(program, stated, lister)

    def variables(self, x: Tensor) -> tuple[Tensor, ...]:
        """The sum's variables, from the program's x."""
        parts = [x.index_select(-1, index_for(pick.columns, x)) for pick in self.picks]
        return tuple(map(Tensor.reshape_as, parts, self.stated.zeros))

    def duals(self, x: Sequence[Tensor], dual: Tensor) -> tuple[Tensor, ...]:
        """Minus a subgradient of each term, from the program's multipliers."""
        stated, duals = self.stated, []
        for piece, site in zip(stated.pieces, self.sites, strict=True):
            if site.read is None:
                assert isinstance(piece.term, Smooth)
                slope = piece.term.gradient(piece.argument(x))
            else:
                slope = site.read(dual)
                if not is_number(site.curvature, 0):
                    slope = slope + site.curvature * site.flat(piece.argument(x))
                slope = slope.unflatten(-1, site.shape)
            duals.append(piece.zero - slope)
        for index, (number, factor) in self.absorbed.items():
            # The program has no multipliers for the symmetry; they are what balances the rest.
            pairs = zip((piece.operators[index] for piece in stated.pieces), duals, strict=True)
            left = sum((A.adjoint(own) for A, own in pairs if A is not None), stated.zeros[index])
            duals[number] = duals[number] - (left - left.mT) / (2 * factor)
        return tuple(duals)

    def crossable(self) -> list[Site]:
        """The terms with kinks, if these may depend on each other or on rows that are learned."""
        sites = [site for site in self.sites if site.kinks]
        rows, data = sum(site.read is not None for site in self.sites), self.data
        if not sites or (rows == 1 and sites[0].u.picked is not None):
            return []
        constraints = data.A, data.b, data.G, data.h, data.lower, data.upper
        return sites if any(t.requires_grad for t in constraints) else []

    def solve(self, settings: Settings) -> Solution:
        """Solve the program and read the sum's solution."""
        stated, written, tracked = self.stated, self, torch.is_grad_enabled()
        precise = settings._replace(tol=min(settings.tol, CONCLUSIVE_RESIDUAL), on_failure="ignore")
        quietly = functools.partial(_solved, settings=precise)
        if tracked and any(site.learns_idle for site in written.sites):
            with torch.no_grad():
                first = quietly(written.data)
                edge_multipliers = [
                    -site.edge(first.dual) if site.edge else None for site in written.sites
                ]
            written = _Written(
                stated, self.lister, _Guess(written.variables(first.x), edge_multipliers)
            )
        found = _solved(written.data, settings)
        share = variation_share(written.variables(found.x)[-1], stated.batch_ndim)
        if any_true(
            share < _HIDDEN_SHARE
        ):  # `tol` counts the offset as size, so it says too little
            tol = max(precise.tol * float(share.min()), _TIGHTEST_TOL)
            found = _solved(written.data, settings._replace(tol=tol))
        if tracked and (sites := written.crossable()):
            found = with_crossings(
                written.data, sites, stated.learned(), found, quietly, settings.on_failure, share
            )
        x = written.variables(found.x)
        return found._replace(x=x, dual=written.duals(x, found.dual))


def _tightened(settings: Settings) -> Settings:
    """For a solve in a wider dtype than the data's, where more digits cost nothing."""
    tol, backward_tol = settings.tol, settings.backward_tol
    return settings._replace(
        tol=min(tol, max(tol / 10, _FREE_TOL)),
        backward_tol=min(backward_tol, max(backward_tol / 1000, _FREE_TOL)),
    )


def _solved(data: SparseQPData, settings: Settings) -> Solution:
    return cone_op(data, COLD, settings, None, data.c.dtype)


class _WrittenDual(NamedTuple):
    """A sum as its dual program. `first` is the index of the distance among the pieces."""

    stated: Pieces
    dual: Dual
    first: int
    data: SparseQPData

    def solve(self, settings: Settings) -> Solution:
        """Solve the dual program, and recover x from it."""
        stated, dual, first, data = self
        near, found = stated.pieces[first], _solved(data, settings)
        assert isinstance(near.term, Smooth)
        x = dual.primal(found.x).reshape(near.zero.shape)
        duals = [-found.x.reshape(stated.pieces[1 - first].zero.shape)]
        duals.insert(first, -near.term.gradient(x))
        return found._replace(x=(x,), dual=tuple(duals))


def _as_dual(stated: Pieces, lister: Lister) -> _WrittenDual | None:
    """The dual program of a distance plus one `L1` or `Hinge`, where that is the simpler one."""
    if len(stated.pieces) != 2 or len(stated.zeros) != 1:
        return None
    first = int(type(stated.pieces[0].term) is not SquaredDistance)
    near, kinked = stated.pieces[first], stated.pieces[1 - first]
    fit, term, count = near.term, kinked.term, stated.batch_ndim
    if not (
        type(fit) is SquaredDistance
        and near.is_on_variable()
        and (type(term) is L1 or type(term) is Hinge)
    ):
        return None
    shape, own = (tuple(zero.shape[count:]) for zero in (stated.zeros[0], kinked.zero))
    u = _argument(kinked, stated, [spreading(shape, shape)], lister)
    dual = dualized(fit, shape, term, own, u, lister.like)
    return dual and _WrittenDual(stated, dual, first, _assembled(dual.program, stated, lister))


def _solve(
    given: torch.dtype,
    wide: torch.dtype,
    written: _Written | _WrittenDual,
    start: Start,
    settings: Settings,
) -> Solution:
    """Solve in the `wide` dtype, and return the `given` one.

    The start is not used, since an interior-point method gains nothing from one.
    """
    found = written.solve(settings if wide == given else _tightened(settings))
    x, dual = converted((found.x, found.dual), lambda part: in_dtype(part, given))
    return found._replace(x=x, dual=dual)


def _reach(A: Operator) -> float:
    """About how many lines wide a cut through the grid must be to separate what A couples."""
    if isinstance(A, Transposed):
        return _reach(A.operator)
    if not (isinstance(A, Convolution) and A.torchpd_is_built_in()):
        return max(map(_reach, A.operators)) if isinstance(A, Product | Sum) else 1.0
    taps = int(A.kernel.count_nonzero()) / A.kernel.shape[: -A.ndim].numel()
    return max(float(taps ** (1 / A.ndim)) - 1, 1.0)


def _fill(stated: Pieces) -> float:
    """About the fewest products in a factor, where operators tie neighbours on a grid together."""
    found = 0.0
    for piece in stated.pieces:
        for A, zero in zip(piece.operators, stated.zeros, strict=True):
            if A is not None and A.input_ndim:
                size = zero.shape[stated.batch_ndim :].numel()
                cut = (grid := zero.shape[-A.input_ndim :]).numel() / max(grid)
                reach = _reach(A)
                found = max(found, size * reach**2 * (cut - 1) * min(cut, _DISSECTION * reach))
    return found


def cone_route(stated: Pieces, budget: float) -> Route | None:
    """None if a piece is not built in, or if the cost surely exceeds `budget` nanoseconds."""
    zero, batch_ndim = stated.zeros[0], stated.batch_ndim
    sizes = [part.shape[batch_ndim:].numel() for part in stated.zeros]
    has_forms = all(type(_unscaled(piece.term)[0]) in FORMS for piece in stated.pieces)
    if not (has_forms and zero.numel() and all(sizes)):
        return None
    batch, fill = zero.shape[:batch_ndim], _fill(stated)
    writing = _WRITING_PER_PIECE * len(stated.pieces)

    def admit(entries: int, height: int, width: int) -> None:
        if writing + least_cost(batch, entries, height, width, zero.device, fill) > budget:
            raise Declined

    like = zero.new_zeros((), dtype=widest_float(zero.device))
    try:
        admit(0, 0, sum(sizes))
        # A Gram matrix would lose digits in float32.
        stated, lister = stated.widened(), Lister(like, admit, zero.new_zeros(batch))
        written = _as_dual(stated, lister) or _Written(stated, lister)
    except Declined:
        return None
    cost, in_kernel = cone_program_cost(data := written.data, budget - writing)
    if cost == math.inf or cost > budget - writing:
        return None
    method = "an interior-point method" if in_kernel else "Algorithm 2 and Newton steps in torch"
    summary = (
        f"{method} on a {'cone' if data.cones else 'quadratic'} program with "
        f"{data.c.shape[-1]} variables and {data.b.shape[-1] + data.h.shape[-1]} rows, since all "
        "terms are built in and all operators have explicit matrices"
    )
    return Route(
        summary, functools.partial(_solve, zero.dtype, like.dtype, written), writing + cost
    )
