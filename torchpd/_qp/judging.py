"""The KKT residual of an equilibrated problem, its ties, and certificates of no solution.

Each row and variable is judged against its own terms, so that one huge cost or bound hides
nothing. Only rounding is shared, and only among variables that the solution couples.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from .._base.batch import largest, positive_or, ratio, select, zeroed
from .components import Groups, Typical
from .cones.base import NEGLIGIBLE
from .piecewise import Piecewise
from .sparse_matrix import row_sums

SOLVE_ULPS = 64  # ulps that a refined solve may leave in x and y
AT_REST = 0.03  # the share of those that is left once refinement has converged
CANCELLED_SHARE = 1e-3  # what counts of terms that cancel, or that a cone couples with a row's
LEVERAGE = 1e9  # how far multipliers may exceed the slopes of the free variables
GAP_SHARE = 0.3  # the gap only guards against small errors adding up
FARTHEST = 0.7  # rounding is allowed for up to eps to minus this power times the natural x
EXCUSED = 0.6  # and the error of Q itself for up to eps to this power times that limit
CERTAINTY = 0.52  # a certificate's sums vanish to eps to this power, which is 7e-9 in float64
CURVED_CERTAINTY = 0.4  # or to this one, on a cone's surface
DESCENT = 100  # a ray's slope must exceed that uncertainty this many times
REACH = 1000  # no point this many times the iterate's size may be feasible
TIE_MARGIN = 8  # a slack within this many times the solution's error is zero
WEAK = 1e5  # a multiplier within this many times the rounding may be zero
LARGEST_TIE = 0.57  # no slack is zero above eps to this power, as in an unfinished solve


class Prepared(NamedTuple):
    """An equilibrated problem, with what the tests need to know of its data."""

    problem: Piecewise
    shift: Tensor  # the negative curvature of Q
    definite: Tensor  # whether Q is clearly positive definite
    absolute: Piecewise  # with |Q|, |C| and |c|
    bounding: Tensor  # the rows that are simple bounds
    entangled: Tensor  # the variables that Q couples with others
    groups: Groups
    least: Typical  # the smallest sizes that the data suggests
    farthest: Tensor  # per variable; beyond it, rounding would hide the costs

    @classmethod
    @torch.no_grad()
    def of(cls, problem: Piecewise, shift: Tensor, definite: Tensor, may_sync: bool) -> Prepared:
        absolute, groups = problem.absolute(), Groups.of(problem, may_sync)
        diagonal, least = absolute.diagonal(), groups.typical(problem, 0.0, 0.0)
        entangled = (diagonal if problem.is_diagonal else row_sums(absolute.Q)) > diagonal
        free = positive_or(groups.largest(absolute.c) / groups.largest(diagonal), math.inf)
        farthest = problem.eps**-FARTHEST * free.maximum(least.length)
        return cls(
            problem,
            shift,
            definite,
            absolute,
            problem.bounding(),
            entangled,
            groups,
            least,
            farthest,
        )


class KKTErrors(NamedTuple):
    """Of a point's rows and of its gradient: the error, what rounding explains, and the scale."""

    violation: Tensor
    row_noise: Tensor
    row_size: Tensor
    gradient: Tensor
    gradient_noise: Tensor
    gradient_size: Tensor

    def residual(self, x: Tensor, y: Tensor) -> Tensor:
        """The largest relative error of stationarity, feasibility, complementarity and the gap."""
        violation = (self.violation.abs() - self.row_noise).relu()
        gradient = (self.gradient - self.gradient_noise).relu()
        gap = vecdot(x := x.abs(), gradient) + vecdot(y.abs(), violation)
        parts = (
            largest(ratio(violation, self.row_size)),
            largest(ratio(gradient, self.gradient_size)),
            GAP_SHARE * ratio(gap, vecdot(x, self.gradient_size)).clamp(max=1),
        )
        return torch.stack(parts).amax(0).nan_to_num(math.inf, math.inf)


def _errors(prepared: Prepared, x: Tensor, y: Tensor, image: Tensor) -> KKTErrors:
    """The errors of a point in the optimality conditions. `image` is Kx."""
    problem, shift, _, absolute, bounding, entangled, groups, least, farthest = prepared
    eps, active, curvature = problem.eps, problem.active(y), problem.curvature(x)
    rounding = SOLVE_ULPS * eps
    # Variables that an active bound fixes, and those that Q or another active row couples.
    pinned = absolute.adjoint((active & bounding).to(x.dtype)) > 0
    coupled = entangled | (absolute.adjoint((active & ~bounding).to(x.dtype)) > 0)

    def noise(own: Tensor, sources: Tensor, floor: Tensor) -> Tensor:
        """The rounding of each entry; if it is coupled, that of its group's largest source."""
        return rounding * own.maximum(coupled * groups.largest(own * sources)).clamp(min=floor)

    extent, forces = x.abs().minimum(farthest), absolute.adjoint(y.abs())
    slopes, free = absolute.c.maximum(curvature.abs()), ~pinned
    # Each multiplier allows its row an interval: a bound, all between them, or all beyond.
    low, high = problem.target(y), torch.where(y < 0, problem.lower, problem.upper)
    if problem.cap is not None:
        low = torch.where(y <= -problem.cap, -math.inf, low)
        high = torch.where(y >= problem.cap, math.inf, high)
        # Capped multipliers stay as x vanishes, and their rounding over the curvature is left in x.
        free &= x.abs() > eps**LARGEST_TIE * least.length
    # Multipliers far above the slopes that they balance must not excuse those slopes.
    balanced = positive_or(groups.largest(slopes * free), math.inf)
    counted = forces.minimum(slopes + LEVERAGE * balanced)
    doubt, x_noise = eps * (forces - counted), noise(extent, coupled, least.length)
    # Q is known only to within its negative curvature. A far x must not make that hide costs.
    if not problem.is_diagonal:
        doubt = doubt - shift * (x_noise / rounding).minimum(eps**EXCUSED * farthest)
    terms, nearest = absolute.c + absolute.curvature(extent) + counted, image.clamp(low, high)
    violation, row_noise = image - nearest, absolute.rows(x_noise)
    row_size = absolute.rows(x.abs()).maximum(nearest.abs())
    gradient_size = slopes.maximum(balanced.minimum(CANCELLED_SHARE * counted))
    if cones := problem.cones:  # there the violation is how far the multiplier update moves y
        length = x.abs().maximum(least.length).amax(-1, True)
        slope = gradient_size.maximum(least.slope).amax(-1, True)
        penalty = slope / length
        # Multipliers far above the slopes excuse no violation, and their rounding may swallow one.
        counted = y.abs().clamp(max=REACH * slope)
        moved = (problem.multipliers(image, y, penalty) - y).abs() + eps * (y.abs() - counted)
        violation = torch.where(cones.mask, moved / penalty, violation)
        row_noise = cones.pooled(row_noise + rounding * cones.mask * counted / penalty)
        row_size = cones.pooled(row_size) + CANCELLED_SHARE * length
        gradient_size = gradient_size + CANCELLED_SHARE * slope
    return KKTErrors(
        violation,
        row_noise,
        row_size,
        (curvature + problem.c + problem.adjoint(y)).abs() + doubt,
        noise(terms, coupled & ~pinned, least.slope) + absolute.diagonal() * x_noise,
        gradient_size,
    )


class KKTPoint(NamedTuple):
    """A point that may be the answer."""

    x: Tensor
    y: Tensor
    residual: Tensor

    @classmethod
    def unjudged(cls, x: Tensor, y: Tensor) -> KKTPoint:
        return cls(x, y, torch.full_like(x[..., 0], math.inf))

    def or_better(self, other: KKTPoint) -> KKTPoint:
        """Per problem this one, unless the other has a smaller residual."""
        return select(other.residual < self.residual, other, self)


def judged(prepared: Prepared, x: Tensor, y: Tensor) -> tuple[KKTPoint, KKTErrors]:
    """The point with its residual and its errors. x is put within its bounds, and y gets its ties.

    A tie is a row without slack whose multiplier is zero or at its cap. Where multipliers are not
    unique that does not free the row, so it is made active.
    """
    problem = prepared.problem
    image = problem.rows(x := problem.within_bounds(x))
    errors = _errors(prepared, x, y, image)
    error = largest(ratio(errors.violation * problem.active(y), errors.row_noise)).unsqueeze(-1)
    most = problem.eps ** (LARGEST_TIE - 1) / SOLVE_ULPS
    least = (
        1 if y.dtype == torch.float64 else 1 / SOLVE_ULPS
    )  # real slacks are that small in float32
    margin = errors.row_noise * (TIE_MARGIN * error).clamp(least, most)
    return KKTPoint(x, problem.activated(image, y, margin), errors.residual(x, y)), errors


def may_be_corner(prepared: Prepared, x: Tensor, y: Tensor) -> Tensor:
    """Whether x may be a corner of many solutions: an active row could leave at no cost."""
    problem, errors = prepared.problem, judged(prepared, x, y)[1]
    noise = WEAK * prepared.absolute.rows(errors.gradient_noise)
    weak = (y.abs() <= noise) & (problem.lower != problem.upper)
    if problem.cap is not None:
        weak |= problem.cap - y.abs() <= noise
    return (weak & problem.active(y) & ~prepared.definite).any(-1)


def _cleaned(problem: Piecewise, direction: Tensor) -> Tensor:
    """The direction scaled to size 1, without the entries that are noise."""
    direction = ratio(direction, largest(direction).unsqueeze(-1))
    return direction * (direction.abs() > problem.eps**NEGLIGIBLE)


def _resisted(problem: Piecewise, direction: Tensor) -> Tensor:
    """The part of a direction of the rows that some bound or cone resists."""
    blocked = direction * problem.target(direction).isfinite()
    return problem.cones.dual_projected(blocked) if problem.cones else blocked


def infeasibility(
    prepared: Prepared, x: Tensor, y_move: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """Weights of the rows from a move of y, and whether they prove the problem infeasible.

    They do if the weighted rows add up to 0 ≤ a negative number (Farkas's lemma).
    """
    problem, eps = prepared.problem, prepared.problem.eps
    weights = _cleaned(problem, _resisted(problem, y_move))
    terms = weights * zeroed(problem.target(weights))
    deficit, leftover = -terms.sum(-1), problem.adjoint(weights).abs()
    sizes = prepared.absolute.adjoint(weights.abs())
    allowed = eps**CERTAINTY * sizes + 4 * eps**NEGLIGIBLE
    if problem.cones:  # a cone spreads the error of each weight over all its rows
        allowed = eps**CURVED_CERTAINTY * sizes.amax(-1, True)
    cancels = (leftover <= allowed).all(-1)
    far = deficit > REACH * vecdot(leftover, x.abs())
    clear = deficit > max(tol, SOLVE_ULPS * eps) * terms.abs().sum(-1)
    return weights, cancels & far & clear


def is_ray(prepared: Prepared, direction: Tensor, y: Tensor) -> Tensor:
    """Whether the objective falls forever along a direction that no row limits."""
    problem, shift, _, absolute, *_ = prepared
    eps, direction = problem.eps, _cleaned(problem, direction)
    certainty, extent = eps**CERTAINTY, direction.abs()
    violation, reach = _resisted(problem, problem.rows(direction)).abs(), absolute.rows(extent)
    if problem.cones:  # a slight violation of a curved surface can buy a slope
        reach = problem.cones.pooled(reach)
        y = y * torch.where(problem.cones.mask, REACH / DESCENT, 1)
        violation, reach = violation + eps * reach, reach * eps ** (CURVED_CERTAINTY - CERTAINTY)
    free = (violation <= certainty * reach).all(-1)
    curvature, terms = problem.curvature(direction), absolute.curvature(extent)
    flat = (curvature.abs() <= certainty * terms + 2 * shift).all(-1)
    # The direction's error enters dᵀQd squared, so that must vanish to rounding.
    flat &= vecdot(direction, curvature) <= vecdot(extent, eps * terms + 2 * shift)
    # Neither rounding nor what the violation buys at the multipliers `y` may explain the slope.
    doubt = certainty * vecdot(absolute.c, extent) + vecdot(y.abs(), violation)
    return free & flat & (vecdot(problem.c, direction) < -DESCENT * doubt)
