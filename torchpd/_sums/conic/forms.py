"""Each built-in term as costs and constraints of a cone program.

A form returns the reader of its term's subgradient, flattened, or None if the term's own gradient
serves. Wherever it can, data that varies over the batch goes into vectors and not into matrices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import terms
from ..._base.batch import Scalar, eps_of, tensor_of
from ..._base.host import any_true
from ..._base.rounding import PRODUCT_ULPS
from ...terms._base import Term
from ...terms._losses import HuberLoss
from ..conditioning import SplitDistance
from .entries import Declined, Lister, Shape, flat, numbered
from .matrices import Index, Matrix, taken, times
from .program import (
    EXPONENTIAL,
    NON_NEGATIVE,
    SECOND_ORDER,
    SEMIDEFINITE,
    ZERO,
    Affine,
    Program,
    Reader,
    constant,
)


class Site:
    """A term's place in the program: its argument u, and the factor that the term has.

    Attributes:
        idle: Where a weight is zero, if anywhere. The term's auxiliary variables would be free
            there, so the term is left out.
        learns_idle: Whether such a weight needs a gradient.
        read: Reads the term's subgradient, unless its own gradient serves.
        edge: Reads the multipliers of u ≥ 0 where a logarithm is idle.
        edge_multiplier: Minus those, from an earlier solve.
        kinks: The places among the inequalities of rows that make a kink at u = 0.
        curvature: The multiple of u that the subgradient has beyond what the reader gives.
    """

    def __init__(
        self, program: Program, lister: Lister, u: Affine, shape: Shape, factor: Scalar
    ) -> None:
        self.program, self.lister, self.like = program, lister, program.like
        self.u, self.shape, self.factor = u, shape, factor
        self.idle: Tensor | None = None
        self.learns_idle = False
        self.read: Reader | None = None
        self.edge: Reader | None = None
        self.edge_multiplier: Tensor | None = None
        self.kinks: slice | None = None
        self.curvature: Scalar = 0.0

    def flat(self, value: Scalar) -> Scalar:
        return flat(value, self.shape)

    def scaled(self, value: Scalar) -> Scalar:
        return self.flat(times(self.factor, value))

    def weight(self, value: Scalar) -> Scalar:
        """The flat weight of a term with auxiliary variables. Notes in `idle` where it is zero."""
        value = times(self.factor, value)
        if any_true(tensor_of((value == 0) | (value == math.inf))):
            value = self.like.new_zeros(self.shape) + value
            if any_true(value == math.inf):
                raise Declined
            self.idle, self.learns_idle = value.flatten(-len(self.shape)) == 0, value.requires_grad
        return self.flat(value)

    def unless_idle(self, value: Scalar, instead: Scalar) -> Scalar:
        """`value`, but `instead` where the term's weight is zero."""
        if self.idle is None:
            return value
        return torch.where(self.idle, instead, self.like.new_zeros(()) + value)

    def parked(self, weights: Scalar, at: float) -> tuple[Scalar, Affine]:
        """Where the term is idle, its cones get a constant for u, and a weight like the others."""
        if self.idle is None:
            return weights, self.u
        assert isinstance(weights, Tensor)
        usual = weights.detach().amax(-1, keepdim=True)
        u = self.u.scaled(self.unless_idle(1.0, 0.0)).shifted(self.unless_idle(0.0, at))
        return self.unless_idle(weights, usual + (usual == 0)), u

    def groups(self, dims: int | Sequence[int]) -> Index:
        """The places of u, with a row for each slice along these dimensions."""
        dims = [dims] if isinstance(dims, int) else dims
        moved = np.moveaxis(numbered(self.shape), dims, range(-len(dims), 0))
        return moved.reshape(-1, math.prod(self.shape[dim] for dim in dims))

    def masked(self, read: Reader) -> Reader:
        """The reader with zeros where the term's weight is zero."""
        idle = self.idle
        return read if idle is None else lambda dual: read(dual).masked_fill(idle, 0)


def _positive_part(site: Site, u: Affine, weights: Scalar) -> Reader:
    """Adds Σ weights·max(u, 0), as the cost of a variable t with t ≥ 0 and t ≥ u."""
    program, t = site.program, site.program.variable(u.size)
    program.require_within(t, 0.0, site.unless_idle(math.inf, 0.0))
    program.add_cost(site.unless_idle(weights, 0.0), t)
    if u is site.u:
        site.kinks = slice(first := program.heights[NON_NEGATIVE], first + u.size)
    read = program.require(NON_NEGATIVE, t.minus(u).shifted(site.unless_idle(0.0, math.inf)))
    return lambda dual: -read(dual)


def _absolute(site: Site, u: Affine, weight: Scalar) -> Reader:
    """|u| = 2·max(u, 0) − u takes one variable and one row."""
    weights = site.unless_idle(site.weight(weight), 0.0)
    site.program.add_cost(-weights, u)
    read = _positive_part(site, u, 2 * weights)
    return lambda dual: read(dual) - weights


def _elastic_net(site: Site, term: terms.ElasticNet) -> Reader:
    site.curvature = site.scaled(term.l2)
    site.program.add_squares(site.curvature, site.u)
    return _absolute(site, site.u, term.l1)


def _huber(site: Site, term: HuberLoss) -> None:
    """Adds the Huber loss as the least ½r² + delta·|u − r| over a new variable r."""
    r = site.program.variable(site.u.size)
    _absolute(site, site.u.minus(r), term.delta)
    site.program.add_squares(site.unless_idle(site.scaled(1.0), 1.0), r)


def _squared_distance(site: Site, term: terms.SquaredDistance) -> None:
    site.program.add_squares(site.scaled(term.weight), site.u.shifted(site.flat(-term.target)))


def _quadratic(site: Site, term: terms.Quadratic) -> None:
    Q = term.Q  # symmetric, as in any copy that a solve makes
    site.program.add_form(site.lister.dense(Q, site.shape)[0].scaled(site.scaled(1.0)), site.u)
    if term.c is not None:
        site.program.add_cost(site.scaled(term.c), site.u)


def _box(site: Site, term: terms.Box) -> Reader:
    return site.program.require_within(site.u, site.flat(term.lower), site.flat(term.upper))


def _simplex(site: Site, term: terms.Simplex) -> Reader:
    groups = site.groups(term.dim)
    owners = groups.argsort(None) // groups.shape[1]
    sums = site.u.mapped(Matrix.picking(owners, len(groups)).transposed(), site.like)
    of_sums = site.program.require(ZERO, sums.shifted(-taken(site.flat(term.total), groups[:, 0])))
    of_signs = site.program.require_within(site.u, 0.0, math.inf)
    return lambda dual: of_signs(dual) + taken(of_sums(dual), owners)


def _norms_below(site: Site, u: Affine, groups: Index, heads: Affine) -> Reader:
    """Requires the norm of each group of u to be at most its entry of `heads`."""
    rows, places = numbered((len(groups), groups.shape[1] + 1)), np.empty(u.size, np.int64)
    places[groups] = rows[:, 1:]
    site.program.second_order += [rows.shape[1]] * len(rows)
    return site.program.require_cones(SECOND_ORDER, [(u, places), (heads, rows[:, 0])])


def _group_norms(site: Site, term: terms.GroupL2) -> Reader:
    groups, (weights, u) = site.groups(term.dim), site.parked(site.weight(term.weight), 0.0)
    t = site.program.variable(len(groups))
    site.program.add_cost(taken(weights, groups[:, 0]), t)
    return site.masked(_norms_below(site, u, groups, t))


def _ball(site: Site, term: terms.L2Ball) -> Reader:
    groups, radii = site.groups(term.dim), site.like + term.radius
    if any_true((radii == 0) | (radii == math.inf)):  # such a cone has no interior, or no surface
        raise Declined
    heads = constant(taken(site.flat(term.radius), groups[:, 0]), len(groups))
    return _norms_below(site, site.u.shifted(site.flat(-term.center)), groups, heads)


def _second_order(site: Site, term: terms.SecondOrderCone) -> Reader:
    u, size = site.u, site.shape[-1]
    if size == 1:
        return site.program.require_within(u, 0.0, math.inf)
    site.program.second_order += [size] * (u.size // size)
    return site.program.require(SECOND_ORDER, u)


def _admit_matrices(site: Site, order: int, count: int) -> None:
    """Declares `count` semidefinite cones of this order, if the budget allows them."""
    size = order * (order + 1) // 2
    site.lister.admit(count * size * size // 2, 0, count * size)
    site.program.semidefinite += [order] * count


def _pairing(site: Site, pairs: tuple[Index, Index], values: tuple[Scalar, Scalar]) -> Matrix:
    """The matrix whose rows are weighted sums of two entries of u."""
    size = site.u.size
    parts = [Matrix.picking(p.ravel(), size, v) for p, v in zip(pairs, values, strict=True)]
    return Matrix.sum_of(parts, site.like)


def _asymmetry(site: Site, below: Index, above: Index) -> Matrix:
    """The differences across the diagonal that are not zero anyway, nor zero but for rounding."""
    like = site.like
    with torch.no_grad():
        gap, size = (
            site.u.mapped(_pairing(site, (below, above), (1.0, s)), like) for s in (-1.0, 1.0)
        )
        gap = gap._replace(parts=(Matrix.sum_of(gap.parts, like),))  # so that entries cancel
        norms = [u.magnitudes(1.0, like) for u in (gap, size)]
        differs = ~(norms[0] <= PRODUCT_ULPS * eps_of(like) * norms[1])
    used = differs.reshape(-1, below.size).any(0).numpy(force=True)
    return _pairing(site, (below.ravel()[used], above.ravel()[used]), (1.0, -1.0))


def _semidefinite(site: Site, term: terms.Semidefinite) -> Reader:
    """Requires u to be symmetric, and its scaled lower triangle to lie in the cone."""
    order, like = site.shape[-1], site.like
    index, (i, j) = numbered(site.shape).reshape(-1, order, order), np.tril_indices(order)
    _admit_matrices(site, order, len(index))
    below, above = index[:, i, j], index[:, j, i]
    shares = torch.from_numpy(np.tile(np.where(i == j, 0.5, 0.5**0.5), len(index))).to(like)
    triangle = _pairing(site, (below, above), (shares, shares))
    uses = [(triangle, site.program.require(SEMIDEFINITE, site.u.mapped(triangle, like)))]
    if order > 1 and (gaps := _asymmetry(site, below[:, i != j], above[:, i != j])).height:
        uses.append((gaps, site.program.require(ZERO, site.u.mapped(gaps, like))))
    return lambda dual: like + sum(M.transposed().applied(read(dual), like) for M, read in uses)


def _nuclear(site: Site, term: terms.NuclearNorm) -> Reader:
    """Half the least trace of a semidefinite matrix that has u as its lower left block."""
    (height, width), groups = site.shape[-2:], site.groups([-2, -1])
    _admit_matrices(site, height + width, len(groups))
    (weights, u), (i, j) = (
        site.parked(site.weight(term.weight), 0.0),
        np.tril_indices(height + width),
    )
    rows, given = numbered((len(groups), len(i))), (i >= width) & (j < width)
    rest = site.program.variable(rows.size - u.size)
    on_diagonal = numbered((len(groups), len(i) - height * width))[:, (i == j)[~given]].ravel()
    diagonal = rest.mapped(Matrix.picking(on_diagonal, rest.size), site.like)
    site.program.add_cost(taken(weights, groups[:, 0].repeat(height + width)) / 2, diagonal)
    parts = [(u.scaled(2**0.5), rows[:, given].ravel()), (rest, rows[:, ~given].ravel())]
    read = site.program.require_cones(SEMIDEFINITE, parts)
    return site.masked(lambda dual: read(dual) * 2**0.5)


def _exponential(site: Site, parts: Sequence[Affine], read: int = 0) -> Reader:
    """Requires parts[1]·exp(parts[0] / parts[1]) ≤ parts[2]. The reader is that of part `read`."""
    placed = [(u, 3 * np.arange(u.size) + slot) for slot, u in enumerate(parts)]
    return site.program.require_cones(EXPONENTIAL, placed[read:] + placed[:read])


def _logarithm(site: Site, weight: Scalar, is_entropy: bool) -> Reader:
    """Adds −weight·log u, or weight·u·log u for an entropy, by exponential cones."""
    given, program = site.weight(weight), site.program
    weights, u = site.parked(given, 1.0)
    t, one = program.variable(u.size), constant(1.0, u.size)
    program.add_cost(-weights, t)
    read = _exponential(site, (t, u, one), 1) if is_entropy else _exponential(site, (t, one, u), 2)
    if site.idle is None:
        return read
    least: Scalar = 0.0
    if site.edge_multiplier is not None and not is_entropy:  # a small weight lifts u off the edge
        least = given / site.edge_multiplier.where(site.edge_multiplier > 0, math.inf)
    of_signs = program.require_within(site.u, site.unless_idle(-math.inf, least), math.inf)
    site.edge = of_signs
    return lambda dual: site.masked(read)(dual) + of_signs(dual)


def _poisson(site: Site, term: terms.Poisson) -> Reader:
    slopes, read = site.scaled(1.0), _logarithm(site, term.counts, is_entropy=False)
    site.program.add_cost(slopes, site.u)
    return lambda dual: read(dual) + slopes


def _logistic(site: Site, term: terms.Logistic) -> None:
    """log(1 + exp(u)) ≤ t says that exp(−t) and exp(u − t) are at most two shares of 1."""
    (weights, u), labels = site.parked(site.weight(1.0), 0.0), site.flat(term.labels)
    if term.labels.requires_grad:
        u = u.scaled(-labels)
    else:  # the loss of −u is that of u, less u
        site.program.add_cost(weights * (1 + labels) / -2, u)
    t, share = site.program.variable(u.size), site.program.variable(u.size)
    one = constant(1.0, u.size)
    site.program.add_cost(weights, t)
    _exponential(site, (t.scaled(-1.0), one, share))
    _exponential(site, (u.minus(t), one, one.minus(share)))


FORMS: dict[type[Term], Callable[[Site, Any], Reader | None]] = {
    terms.SquaredDistance: _squared_distance,
    SplitDistance: _squared_distance,
    terms.Quadratic: _quadratic,
    terms.Linear: lambda site, term: site.program.add_cost(site.scaled(term.c), site.u),
    terms.L1: lambda site, term: _absolute(site, site.u, term.weight),
    terms.Hinge: lambda site, term: _positive_part(site, site.u, site.weight(term.weight)),
    terms.ElasticNet: _elastic_net,
    HuberLoss: _huber,
    terms.Box: _box,
    terms.NonNegative: _box,
    terms.Equal: lambda site, term: site.program.require(ZERO, site.u.shifted(site.flat(-term.b))),
    terms.Simplex: _simplex,
    terms.GroupL2: _group_norms,
    terms.L2Ball: _ball,
    terms.SecondOrderCone: _second_order,
    terms.Semidefinite: _semidefinite,
    terms.NuclearNorm: _nuclear,
    terms.NegativeEntropy: lambda site, term: _logarithm(site, term.weight, is_entropy=True),
    terms.NegativeLog: lambda site, term: _logarithm(site, term.weight, is_entropy=False),
    terms.Poisson: _poisson,
    terms.Logistic: _logistic,
}
