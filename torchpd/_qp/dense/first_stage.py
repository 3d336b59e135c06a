"""The problem in the form of Algorithm 2: y holds the rows' values and z is x."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.batch import Scalar, matvec, positive_or
from ..._base.host import any_true
from ..._methods import ladmm
from ..._methods.general import General
from ..._methods.loop import Stepping
from ..._methods.planning import Recipe, plan
from ..._methods.problem import Block, Point, Problem
from ..._methods.settings import Settings
from ..._methods.strict import Strict
from ..._methods.subproblems import choose_solver
from ..._torch.solver import Pair
from ...operators import Dense, Identity, Operator, Scaling, Stack
from ...schedules._rule import Metric, Step
from ...terms import ElasticNet, Prox
from ...terms._base import Term
from ...terms._quadratic import SymmetricQuadratic
from ...terms._sets import clip
from ..cones.rows import ConeRows
from ..piecewise import Piecewise
from .capped import FEWEST_STEPS, MOST_STEPS, Capped
from .linear import cholesky, inverse_root
from .staging import FirstStage

# Before polishing; the linearized ones are those of a scheduled SVM.
_EXACT_ITERATIONS, _LINEARIZED_ITERATIONS = 10, 100
_ROW_PENALTY = 4.0  # times the curvature gives the best guess for general rows; for bounds, 1 does
_MIXED = 1e3  # times the lower quartile


def _split(problem: Piecewise, batch: torch.Size, cones: ConeRows | None) -> Problem:
    """With a diagonal Q the identity rows are an l1 term, and stay with x as in (116)."""
    count, size = problem.C.shape[-2:]
    operator: Operator = Dense(problem.C)
    if problem.cap is not None:
        term: Term = ElasticNet(problem.cap[..., count:], problem.diagonal())
    else:
        term = SymmetricQuadratic(problem.Q, problem.c)
        if problem.has_identity_rows:
            operator, count = Stack([operator, Identity()]), count + size
    lower, upper = problem.lower[..., :count], problem.upper[..., :count]

    def prox(v: Tensor, step: Scalar) -> Tensor:
        inside = clip(v, lower, upper)
        if cones is not None:
            apex = upper.where(cones.mask, 0)
            return torch.where(cones.mask, apex - cones.projected(apex - v), inside)
        if problem.cap is None:
            return inside
        reach = step * problem.cap[..., :count]
        return v - clip(v - inside, -reach, reach)

    zero = problem.c.new_zeros(())
    rows = Block(
        Scaling(-1.0),
        zero.expand(*batch, count),
        len(batch),
        term=Prox(prox, separable=cones is None),
    )
    return Problem((rows, Block(operator, zero.expand(*batch, size), len(batch), term=term)), None)


class _FixedPenalty(Stepping[Point]):
    """A few exact iterations with a penalty per matrix, for which a Cholesky factor is enough."""

    def __init__(
        self, problem: Piecewise, split: Problem, origin: Point, shift: Tensor, settings: Settings
    ) -> None:
        super().__init__(settings)
        self.split, self.origin = split, origin
        share = problem.C.shape[-2] / max(1, problem.lower.shape[-1])
        beta = _ROW_PENALTY**share * positive_or(problem.diagonal().mean(-1, keepdim=True), 1.0)
        matrix = (problem.C.mT @ problem.C * beta.unsqueeze(-1)).add_(problem.Q)
        ridge = torch.finfo(beta.dtype).eps ** 0.45  # keeps the matrix definite
        extra = beta * (ridge + problem.has_identity_rows) + 2 * shift
        matrix.diagonal(dim1=-2, dim2=-1).add_(extra)
        whiten, block = inverse_root(cholesky(matrix)), split.blocks[1]

        def solve(x: Tensor, slope: Tensor, metric: Metric) -> Tensor:
            return x - matvec(whiten.mT, matvec(whiten, slope + block.gradient(x)))

        self.solvers = [choose_solver(split.blocks[0], linearized=False, definite=True), solve]
        self.parameters = Step(beta, beta, (Metric(beta, 0.0),) * 2, averaging=1.0)

    def start(self) -> Point:
        return self.origin

    def step(self, state: Point, total: int) -> Point:
        return ladmm.update(self.split, self.solvers, state, None, self.parameters)

    def answer(self, state: Point) -> tuple[object, Tensor]:
        return state.variables, state.dual


def _has_mixed_scales(problem: Piecewise) -> bool:
    """Whether the largest cost or bound could hide the errors of many others in a norm."""
    for values in (problem.c, torch.cat([problem.lower, problem.upper], -1)):
        sizes = positive_or(pad(values.detach().abs(), (0, 1)), math.inf).sort(-1).values
        quartile = sizes.gather(-1, sizes.isfinite().sum(-1, keepdim=True) // 4)
        if any_true(sizes.isfinite() & (sizes > _MIXED * quartile)):
            return True
    return False


def first_stage(
    problem: Piecewise,
    batch: torch.Size,
    start: Pair,
    settings: Settings,
    shift: Tensor | None,
    cones: ConeRows | None = None,
) -> FirstStage:
    """`shift` is given if later stages follow, in which case this one may be brief and rough."""
    scheduled = settings.schedule is not None or settings.factors is not None
    if shift is not None and problem.cap is not None and not scheduled:
        capped = Capped(problem, batch, settings)
        return FirstStage(capped, lambda x, y: (x, y), FEWEST_STEPS, capped.is_ready, MOST_STEPS)
    split = _split(problem, batch, cones)
    rows, block = split.blocks
    x = block.zero if start[0] is None else start[0].expand_as(block.zero)
    count = rows.zero.shape[-1]
    dual = None if start[1] is None else -start[1][..., :count].expand_as(rows.zero)
    origin = split.point((block.operator(x), x), dual)
    if shift is not None and not scheduled:
        method: Stepping = _FixedPenalty(problem, split, origin, shift, settings)
    else:
        chosen = plan(
            split, Recipe("LADMM", "exact" if problem.cap is None else "linearized"), settings
        )
        strict = settings.tol and shift is None and _has_mixed_scales(problem)
        kind = Strict if strict else General
        method = kind(split, *chosen, origin, settings)

    def convert(variables: object, dual: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(variables, tuple)
        x, y = variables[1], -dual
        if problem.cap is not None:
            pull = problem.curvature(x) + matvec(problem.C.mT, y)
            y = torch.cat([y, torch.where(x == 0, -pull, x.sign() * problem.cap[..., count:])], -1)
        return x, y

    return FirstStage(
        method, convert, _EXACT_ITERATIONS if problem.cap is None else _LINEARIZED_ITERATIONS
    )
