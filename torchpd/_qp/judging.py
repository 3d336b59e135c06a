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

from .._base.batch import largest, positive_or, ratio
from .components import Groups, Typical
from .piecewise import Piecewise
from .sparse_matrix import row_sums

ROUNDING = 64  # ulps that a refined solve may leave in x and y
AT_REST = 0.03  # the share of those that is left once refinement has converged
CANCELLED_SHARE = 1e-3  # what counts of terms that cancel: multipliers can be needlessly large
LEVERAGE = 1e9  # how far they may exceed the slopes of the free variables
GAP_SHARE = 0.3  # the gap only guards against small errors adding up
FARTHEST = 0.7  # rounding is allowed for up to eps to minus this power times the natural x
EXCUSED = 0.6  # and the error of Q itself for up to eps to this power times that limit
CERTAINTY = 0.52  # a certificate's sums vanish to eps to this power, which is 7e-9 in float64
_CURVED_CERTAINTY = 0.4  # or to this one, on a cone's surface
NEGLIGIBLE = 0.75  # and its entries below eps to this power are taken as zero
DESCENT = 100  # a ray's slope must exceed that uncertainty this many times
REACH = 1000  # no point this many times the iterate's size may be feasible
TIE_MARGIN = 8  # a slack within this many times the solution's error is zero
WEAK = 1e5  # a multiplier within this many times the rounding may be zero
_SHARED = 1e-3  # of the largest row or slope; a cone carries errors from one to the others
LARGEST_TIE = 0.57  # no slack is zero above eps to this power, as in an unfinished solve


class Magnitudes(NamedTuple):
    """What the tests need of a problem's data."""

    absolute: Piecewise  # with |Q|, |C| and |c|
    bounding: Tensor  # the rows that hold one variable
    entangled: Tensor  # the variables that Q couples with others
    groups: Groups
    least: Typical  # the smallest sizes that the data suggests
    farthest: Tensor  # per variable; beyond it, rounding would hide the costs

    @classmethod
    def of(cls, problem: Piecewise, *, may_sync: bool = True) -> Magnitudes:
        absolute = problem.absolute()
        diagonal, groups = absolute.diagonal(), Groups.of(problem, may_sync)
        entangled = (diagonal if problem.is_diagonal else row_sums(absolute.Q)) > diagonal
        least = groups.typical(problem, 0.0, 0.0)
        free = positive_or(groups.largest(absolute.c) / groups.largest(diagonal), math.inf)
        farthest = torch.finfo(free.dtype).eps ** -FARTHEST * torch.maximum(free, least.length)
        return cls(absolute, problem.bounding(), entangled, groups, least, farthest)


class Products(NamedTuple):
    """A point with the matrix products that every step needs."""

    x: Tensor
    y: Tensor
    curvature: Tensor  # Qx
    image: Tensor  # Kx
    pull: Tensor  # Kᵀy

    @classmethod
    def at(cls, problem: Piecewise, x: Tensor, y: Tensor) -> Products:
        return cls(x, y, problem.curvature(x), problem.rows(x), problem.pull(y))


class Errors(NamedTuple):
    """Of a point's rows and of its gradient: the error, what rounding explains, and the scale."""

    violation: Tensor
    row_noise: Tensor
    row_size: Tensor
    gradient: Tensor
    gradient_noise: Tensor
    gradient_size: Tensor

    @classmethod
    def of(cls, problem: Piecewise, sizes: Magnitudes, point: Products, shift: Tensor) -> Errors:
        x, y, curvature, image, pull = point
        absolute, eps = sizes.absolute, torch.finfo(x.dtype).eps
        rounding = ROUNDING * eps
        active = problem.active(y)
        pinned = absolute.pull((active & sizes.bounding).to(x.dtype)) > 0
        coupled = sizes.entangled | (absolute.pull((active & ~sizes.bounding).to(x.dtype)) > 0)

        def shared(own: Tensor, sources: Tensor, least: Tensor) -> Tensor:
            most = sizes.groups.largest(own * sources)
            return rounding * torch.maximum(own, coupled * most).clamp(min=least)

        extent, pulls = torch.minimum(x.abs(), sizes.farthest), absolute.pull(y.abs())
        net = torch.maximum(absolute.c, curvature.abs())
        # Multipliers far above the slopes that they balance must not excuse those slopes.
        free = ~pinned
        if problem.cap is not None:  # those at caps cannot shrink as x vanishes to rounding
            free = free & (x.abs() > rounding * sizes.least.length)
        balanced = positive_or(sizes.groups.largest(net * free), math.inf)
        counted = torch.minimum(pulls, net + LEVERAGE * balanced)
        pulls, doubt = counted, eps * (pulls - counted)
        terms = absolute.c + absolute.curvature(extent) + pulls
        x_noise = shared(extent, coupled, sizes.least.length)
        # Q is known only to within its negative curvature. A far x must not make that hide costs.
        if not problem.is_diagonal:
            doubt = doubt - shift * (x_noise / rounding).minimum(eps**EXCUSED * sizes.farthest)
        # Each multiplier allows its row an interval: a bound, all between them, or all beyond.
        low = torch.where(y > 0, problem.upper, problem.lower)
        high = torch.where(y < 0, problem.lower, problem.upper)
        if problem.cap is not None:
            low = torch.where(y <= -problem.cap, -math.inf, low)
            high = torch.where(y >= problem.cap, math.inf, high)
        nearest = image.clamp(low, high)
        errors = cls(
            image - nearest,
            absolute.rows(x_noise),
            torch.maximum(absolute.rows(x.abs()), nearest.abs()),
            (curvature + problem.c + pull).abs() + doubt,
            shared(terms, coupled & ~pinned, sizes.least.slope) + absolute.diagonal() * x_noise,
            torch.maximum(net, torch.minimum(CANCELLED_SHARE * pulls, balanced)),
        )
        return errors._with_cones(problem, sizes, point) if problem.cones else errors

    def _with_cones(self, problem: Piecewise, sizes: Magnitudes, point: Products) -> Errors:
        """There the violation is how far the multiplier update moves y."""
        cones, y, rounding = problem.cones, point.y, ROUNDING * torch.finfo(point.y.dtype).eps
        assert cones
        length = (point.x.abs().maximum(sizes.least.length)).amax(-1, True)
        slope = (self.gradient_size.maximum(sizes.least.slope)).amax(-1, True)
        penalty = slope / length
        moved = (problem.multipliers(point.image, y, penalty) - y).abs()
        # Multipliers far above the slopes excuse no violation, and their rounding may swallow one.
        counted = y.abs().clamp(max=REACH * slope)
        moved = moved + torch.finfo(y.dtype).eps * (y.abs() - counted)
        return self._replace(
            violation=torch.where(cones.mask, moved / penalty, self.violation),
            row_noise=cones.pooled(self.row_noise + rounding * cones.mask * counted / penalty),
            row_size=cones.pooled(self.row_size) + _SHARED * length,
            gradient_size=self.gradient_size + _SHARED * slope,
        )


def kkt_residual(point: Products, errors: Errors) -> Tensor:
    """The largest relative error of stationarity, feasibility and complementarity, or the gap."""
    x, y = point.x.abs(), point.y.abs()
    violation = (errors.violation.abs() - errors.row_noise).relu()
    gradient = (errors.gradient - errors.gradient_noise).relu()
    gap = vecdot(x, gradient) + vecdot(y, violation)
    value = vecdot(x, errors.gradient_size)
    parts = (
        largest(ratio(violation, errors.row_size)),
        largest(ratio(gradient, errors.gradient_size)),
        GAP_SHARE * ratio(gap, value).clamp(max=1),
    )
    return torch.stack(parts).amax(0).nan_to_num(math.inf, math.inf)


def with_ties(problem: Piecewise, point: Products, errors: Errors) -> Tensor:
    """The multipliers, moved by a hair so that every row without slack counts as active.

    Where multipliers are not unique, one that is zero or at its cap does not free its row.
    """
    y, limits = point.y, torch.finfo(point.y.dtype)
    active = problem.active(y)
    error = largest(ratio(errors.violation * active, errors.row_noise)).unsqueeze(-1)
    most = limits.eps ** (LARGEST_TIE - 1) / ROUNDING
    least = 1 if y.dtype == torch.float64 else 1 / ROUNDING  # real slacks are that small in float32
    margin = errors.row_noise * (TIE_MARGIN * error).clamp(least, most)
    above, below = point.image - problem.upper, problem.lower - point.image
    side = torch.where(above > below, 1.0, -1.0).to(y.dtype)
    excess = torch.maximum(above, below)
    is_tied = (y == 0) & (excess >= -margin)
    is_tied = is_tied & ~problem.cones.mask if problem.cones else is_tied
    moved = torch.where(is_tied, side * limits.tiny**0.5, y)
    if problem.cap is None:
        return moved
    at_cap = ~active & (y != 0) & (excess <= margin)
    return problem.capped(torch.where(at_cap, y * (1 - 4 * limits.eps), moved))


def has_weak_rows(problem: Piecewise, sizes: Magnitudes, held: Tensor, errors: Errors) -> Tensor:
    """Whether a row without slack could leave its bound at no cost."""
    noise = WEAK * sizes.absolute.rows(errors.gradient_noise)
    weak = (held.abs() <= noise) & (problem.lower != problem.upper)
    if problem.cap is not None:
        weak = weak | (problem.cap - held.abs() <= noise)
    return (weak & problem.active(held)).any(-1)


def _cleaned(direction: Tensor) -> Tensor:
    """Scaled to size 1, without the entries that are noise."""
    direction = ratio(direction, largest(direction).unsqueeze(-1))
    return direction * (direction.abs() > torch.finfo(direction.dtype).eps ** NEGLIGIBLE)


def _resisted(problem: Piecewise, direction: Tensor) -> Tensor:
    """The part of a direction of the rows that some bound or cone resists."""
    blocked = direction * problem.target(direction).isfinite()
    return problem.cones.dual_projected(blocked) if problem.cones else blocked


def proven_violation(
    problem: Piecewise, sizes: Magnitudes, x: Tensor, direction: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """Farkas: weights with which the rows add up to 0 ≤ −deficit, and that deficit; else zero."""
    eps = torch.finfo(x.dtype).eps
    direction = _resisted(problem, direction)
    bound = problem.target(direction)
    weights, bound = _cleaned(direction), bound.nan_to_num(0.0, 0.0, 0.0)
    deficit, leftover = -vecdot(weights, bound), problem.pull(weights).abs()
    allowed = eps**CERTAINTY * sizes.absolute.pull(weights.abs()) + 4 * eps**NEGLIGIBLE
    if problem.cones:  # a cone spreads the error of each weight over all its rows
        allowed = eps**_CURVED_CERTAINTY * largest(sizes.absolute.pull(weights.abs()))[..., None]
    cancels = (leftover <= allowed).all(-1)
    far = deficit > REACH * vecdot(leftover, x.abs())
    clear = deficit > max(tol, ROUNDING * eps) * (weights * bound).abs().sum(-1)
    return weights, torch.where(cancels & far & clear, deficit, 0)


def is_ray(
    problem: Piecewise, sizes: Magnitudes, direction: Tensor, y: Tensor, shift: Tensor
) -> Tensor:
    """Whether the objective falls forever along a direction that no row limits."""
    eps = torch.finfo(direction.dtype).eps
    certainty = eps**CERTAINTY
    direction, absolute = _cleaned(direction), sizes.absolute
    image, extent = problem.rows(direction), direction.abs()
    violation, reach = _resisted(problem, image).abs(), absolute.rows(extent)
    if problem.cones:  # a slight violation of a curved surface can buy a slope
        reach = problem.cones.pooled(reach)
        y = y * torch.where(problem.cones.mask, REACH / DESCENT, 1)
        violation, reach = violation + eps * reach, reach * eps ** (_CURVED_CERTAINTY - CERTAINTY)
    free = (violation <= certainty * reach).all(-1)
    bend, terms = problem.curvature(direction), absolute.curvature(extent)
    flat = (bend.abs() <= certainty * terms + 2 * shift).all(-1)
    # The direction's error enters dᵀQd squared, so that must vanish to rounding.
    flat &= vecdot(direction, bend) <= vecdot(extent, eps * terms + 2 * shift)
    # Neither rounding nor what the violation buys at the multipliers `y` may explain the slope.
    doubt = certainty * vecdot(absolute.c, extent) + vecdot(y.abs(), violation)
    return free & flat & (vecdot(problem.c, direction) < -DESCENT * doubt)
