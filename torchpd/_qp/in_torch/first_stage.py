"""Algorithm 2 (ADMM) on the problem, as the whole solve or as its first stage."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.batch import positive_or
from ..._base.host import any_true
from ..._base.krylov import LinearMap
from ..._methods.loop import Method, Stepping
from ..._methods.planning import Recipe, plan
from ..._methods.problem import Block, Problem
from ..._methods.released.penalty import Released
from ..._methods.settings import Settings
from ..._methods.strict import Strict
from ...operators import Dense, Identity, Operator, Scaling, Stack
from ...terms import ElasticNet, Prox
from ...terms._base import Term
from ...terms._quadratic import SymmetricQuadratic
from ..components import OUTLIER
from ..judging import Prepared
from ..piecewise import Piecewise
from .linear import Schur, by_normal_equations
from .polish import SOFTNESS

_FIXED_ITERATIONS = 10, 100  # of a scheduled solve before its next stage: for a QP, and for an SVM
_ROW_PENALTY = 4.0  # times the curvature gives the best guess for general rows; for bounds, 1 does
_RELAXED_ITERATIONS, _RELAXATION = 20, 1.6
_EQUALITY_PENALTY = 1e3  # times that of other rows, so that equalities nearly hold


class FirstStage(NamedTuple):
    """A method on the problem, and how its answer becomes this package's (x, y)."""

    method: Method
    convert: Callable[[Any, Tensor], tuple[Tensor, Tensor]]
    iterations: int  # that it runs before other stages


_Split = tuple[Tensor, Tensor]  # v = Kx + y/β, and its prox


class Relaxed(Stepping[_Split]):
    """The first stage of a solve that may take any steps: over-relaxed ADMM, with a β per row.

    Attributes:
        excess, x: Kx − target and x after the x-update, as functions of the target to which the
            penalty draws the rows.
        is_cheap: Whether a step costs little beside a Newton step.
    """

    excess: LinearMap
    x: LinearMap

    def __init__(
        self, prepared: Prepared, schur: Schur | None, x: Tensor, y: Tensor, settings: Settings
    ) -> None:
        super().__init__(settings)
        problem, self.is_cheap = prepared.problem, True
        equal = problem.outside_cones((problem.lower == problem.upper) & (problem.cap is None))
        factor = 1 + _EQUALITY_PENALTY * equal.flatten(0, -2).all(0)
        stiffer = _ROW_PENALTY ** (problem.c_rows / max(1, problem.k_rows))
        if schur and not any_true(~prepared.definite):
            reach = schur.complement.diagonal(dim1=-2, dim2=-1)  # how far a unit force moves a row
            reach = problem.cones.pooled(reach) if problem.cones else reach
            penalty = stiffer * factor * positive_or(1 / reach, 1.0)
            self.excess, self.x = schur.penalized(-problem.c, penalty)
        else:  # a penalty that follows Q alone lets problems with shared matrices share a factor
            unit = stiffer * problem.diagonal().mean(-1, keepdim=True)
            if schur is None or any_true(unit <= 0):
                unit = prepared.groups.typical(problem).stiffness()[0].amax(-1, True)
                self.is_cheap = problem.is_sparse
            penalty, sigma = unit * factor, problem.eps**SOFTNESS * unit + 2 * prepared.shift
            solve = functools.partial(
                by_normal_equations(problem, penalty, sigma), sigma * x - problem.c
            )
            self.excess, self.x = lambda t: solve(t)[1] / penalty, lambda t: solve(t)[0]
        self.prox = functools.partial(problem.prox, step=1 / penalty)
        self.penalty, self.origin = penalty, problem.rows(x).addcdiv(y, penalty)

    def start(self) -> _Split:
        return self.origin, self.prox(self.origin)

    def step(self, state: _Split, total: int) -> _Split:
        v, nearest = state
        excess = self.excess(v.lerp(nearest, 2.0))  # the target is v reflected in its prox
        v = v.lerp(nearest, _RELAXATION).add_(excess, alpha=_RELAXATION)
        return v, self.prox(v)

    def answer(self, state: _Split) -> tuple[object, Tensor]:
        v, nearest = state
        return self.x(v.lerp(nearest, 2.0)), self.penalty * (v - nearest)

    def as_stage(self) -> FirstStage:
        return FirstStage(self, lambda x, y: (x, y), _RELAXED_ITERATIONS * (1 + self.is_cheap))


def _has_mixed_scales(problem: Piecewise) -> bool:
    """Whether the largest cost or bound could hide the errors of many others in a norm."""
    for values in (problem.c, torch.cat([problem.lower, problem.upper], -1)):
        sizes = positive_or(pad(values.detach().abs(), (0, 1)), math.inf).sort(-1).values
        quartile = sizes.gather(-1, sizes.isfinite().sum(-1, keepdim=True) // 4)
        if any_true(sizes.isfinite() & (sizes > OUTLIER * quartile)):
            return True
    return False


def fixed_stage(problem: Piecewise, x: Tensor, y: Tensor, settings: Settings) -> FirstStage:
    """The iterates from (x, y) that fixed, unrolled and scheduled solves have had in every release.

    The two blocks are the rows' values and x, under the constraint that the first is Kx. An SVM's
    identity rows are an l1 term, and stay with x as in (116).
    """
    operator: Operator = Dense(problem.C)
    if is_svm := problem.cap is not None:
        term: Term = ElasticNet(problem.cap[..., problem.c_rows :], problem.diagonal())
        y = y[..., : problem.c_rows]
    else:
        term = SymmetricQuadratic(problem.Q, problem.c)
        operator = Stack([operator, Identity()]) if problem.has_identity_rows else operator
    zero, costs = x.new_zeros(()), Prox(problem.prox, separable=not problem.cones)
    rows = Block(Scaling(-1.0), zero.expand_as(y), x.ndim - 1, term=costs)
    split = Problem((rows, Block(operator, zero.expand_as(x), x.ndim - 1, term=term)), rows.zero)
    origin = split.point((operator(x), x), -y)
    recipe = Recipe("LADMM", "linearized" if is_svm else "exact")
    is_strict = settings.tol and settings.unrolled and _has_mixed_scales(problem)
    method = (Strict if is_strict else Released)(
        split, *plan(split, recipe, settings), origin, settings
    )

    def convert(blocks: tuple[Tensor, Tensor], dual: Tensor) -> tuple[Tensor, Tensor]:
        _, x = blocks
        return x, problem.completed(x, -dual) if is_svm else -dual

    return FirstStage(method, convert, _FIXED_ITERATIONS[is_svm])
