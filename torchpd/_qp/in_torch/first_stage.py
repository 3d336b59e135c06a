"""Algorithm 2 on the problem: its y holds the rows' values, and its z is x."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.batch import matvec, positive_or
from ..._base.host import any_true
from ..._base.krylov import LinearMap
from ..._methods.loop import Method, Stepping
from ..._methods.planning import Recipe, plan
from ..._methods.problem import Block, Problem
from ..._methods.released.penalty import Released
from ..._methods.settings import Settings
from ..._methods.strict import Strict
from ..._torch.solver import Pair
from ...operators import Dense, Identity, Operator, Scaling, Stack
from ...terms import ElasticNet, Prox
from ...terms._base import Term
from ...terms._quadratic import SymmetricQuadratic
from ..piecewise import Piecewise
from .linear import by_normal_equations
from .polish import Prepared

_FIXED_ITERATIONS = 10, 100  # of a scheduled solve before its next stage: for a QP, and for an SVM
_ROW_PENALTY = 4.0  # times the curvature gives the best guess for general rows; for bounds, 1 does
_RELAXED_ITERATIONS, _RELAXATION = 20, 1.6
_LARGE_BATCH = 1000
_EQUALITY = 1e3  # times the penalty of other rows
_RIDGE = 0.35  # eps to this power keeps the x-update definite
_MIXED = 1e3  # times the lower quartile


def _split(problem: Piecewise, batch: torch.Size) -> Problem:
    """With a diagonal Q the identity rows are an l1 term, and stay with x as in (116)."""
    count, size = problem.C.shape[-2:]
    operator: Operator = Dense(problem.C)
    if problem.cap is not None:
        term: Term = ElasticNet(problem.cap[..., count:], problem.diagonal())
    else:
        term = SymmetricQuadratic(problem.Q, problem.c)
        if problem.has_identity_rows:
            operator, count = Stack([operator, Identity()]), count + size
    zero = problem.c.new_zeros(())
    rows = Block(
        Scaling(-1.0),
        zero.expand(*batch, count),
        len(batch),
        term=Prox(problem.prox, separable=not problem.cones),
    )
    return Problem((rows, Block(operator, zero.expand(*batch, size), len(batch), term=term)), None)


class FirstStage(NamedTuple):
    """A method on the problem, and its iterate as this package's (x, y)."""

    method: Method
    convert: Callable[[Any, Tensor], tuple[Tensor, Tensor]]
    iterations: int  # that it runs before other stages


_Split = tuple[Tensor, Tensor]  # v = Kx + y/β, and its prox


class _XUpdate(NamedTuple):
    """Both maps take the target to which the penalty pulls the rows."""

    penalty: Tensor
    excess: LinearMap  # of Kx over that target
    x: LinearMap
    is_cheap: bool  # beside a Newton step


def _x_update(prepared: Prepared, x: Tensor) -> _XUpdate:
    """Equalities get a larger penalty, so that they nearly hold."""
    problem, sizes, shift, definite, schur = prepared
    equal = (problem.lower == problem.upper) & (problem.cap is None)
    equal = equal & ~problem.cones.mask if problem.cones else equal
    factor = 1 + _EQUALITY * equal.flatten(0, -2).all(0)
    stiffer = _ROW_PENALTY ** (problem.C.shape[-2] / max(1, problem.lower.shape[-1]))
    if schur and not any_true(~definite):
        reach = schur.complement.diagonal(dim1=-2, dim2=-1)  # how far a unit force moves a row
        reach = problem.cones.pooled(reach) if problem.cones else reach
        penalty = stiffer * factor * positive_or(1 / reach, 1.0)
        return _XUpdate(penalty, *schur.penalized(-problem.c, penalty), True)
    unit = stiffer * problem.diagonal().mean(-1, keepdim=True)
    follows_Q = schur is not None and not any_true(unit <= 0)  # then shared matrices share a factor
    if not follows_Q:
        unit = sizes.groups.typical(problem).stiffness()[0].amax(-1, True)
    penalty, sigma = unit * factor, torch.finfo(unit.dtype).eps ** _RIDGE * unit + 2 * shift
    solve, top = by_normal_equations(problem, penalty, sigma), sigma * x - problem.c
    maps = lambda target: solve(top, target)[1] / penalty, lambda target: solve(top, target)[0]
    return _XUpdate(penalty, *maps, follows_Q or problem.is_sparse)


class _Relaxed(Stepping[_Split]):
    """The step of `Unrolled`, with one penalty β per row throughout."""

    def __init__(self, prepared: Prepared, x: Tensor, y: Tensor, settings: Settings) -> None:
        super().__init__(settings)
        self.update = _x_update(prepared, x)
        self.prox = functools.partial(prepared.problem.prox, step=1 / self.update.penalty)
        self.origin = prepared.problem.rows(x).addcdiv(y, self.update.penalty)

    def start(self) -> _Split:
        return self.origin, self.prox(self.origin)

    def step(self, state: _Split, total: int) -> _Split:
        v, nearest = state
        excess = self.update.excess(v.lerp(nearest, 2.0))
        v = v.lerp(nearest, _RELAXATION).add_(excess, alpha=_RELAXATION)
        return v, self.prox(v)

    def answer(self, state: _Split) -> tuple[object, Tensor]:
        v, nearest = state
        return self.update.x(v.lerp(nearest, 2.0)), self.update.penalty * (v - nearest)


def relaxed_stage(prepared: Prepared, x: Tensor, y: Tensor, settings: Settings) -> FirstStage:
    """On a device it runs longer for a large batch, whose slowest problem costs many launches."""
    method = _Relaxed(prepared, x, y, settings)
    is_crowded = not x.is_cpu and x.shape[:-1].numel() >= _LARGE_BATCH
    rounds = 2 * (1 + is_crowded) if method.update.is_cheap else 1
    return FirstStage(method, lambda x, y: (x, y), rounds * _RELAXED_ITERATIONS)


def _has_mixed_scales(problem: Piecewise) -> bool:
    """Whether the largest cost or bound could hide the errors of many others in a norm."""
    for values in (problem.c, torch.cat([problem.lower, problem.upper], -1)):
        sizes = positive_or(pad(values.detach().abs(), (0, 1)), math.inf).sort(-1).values
        quartile = sizes.gather(-1, sizes.isfinite().sum(-1, keepdim=True) // 4)
        if any_true(sizes.isfinite() & (sizes > _MIXED * quartile)):
            return True
    return False


def fixed_stage(
    problem: Piecewise, batch: torch.Size, start: Pair, settings: Settings
) -> FirstStage:
    """The iterates that fixed, unrolled and scheduled solves have had in every release."""
    split = _split(problem, batch)
    rows, block = split.blocks
    x = block.zero if start[0] is None else start[0].expand_as(block.zero)
    count = rows.zero.shape[-1]
    dual = None if start[1] is None else -start[1][..., :count].expand_as(rows.zero)
    origin = split.point((block.operator(x), x), dual)
    recipe = Recipe("LADMM", "exact" if problem.cap is None else "linearized")
    is_strict = settings.tol and settings.unrolled and _has_mixed_scales(problem)
    method = (Strict if is_strict else Released)(
        split, *plan(split, recipe, settings), origin, settings
    )

    def convert(variables: object, dual: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(variables, tuple)
        x, y = variables[1], -dual
        if problem.cap is not None:
            pull = problem.curvature(x) + matvec(problem.C.mT, y)
            y = torch.cat([y, torch.where(x == 0, -pull, x.sign() * problem.cap[..., count:])], -1)
        return x, y

    return FirstStage(method, convert, _FIXED_ITERATIONS[problem.cap is not None])
