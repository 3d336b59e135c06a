"""The dual side of a TV problem: the weight's ball, or its linearization for the backward pass."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import Scalar, clamped, eps_of, flatten, ratio, spread
from ..._base.host import widest_float
from ..._base.trees import tree_map_only
from ...operators import Operator, Scaling
from .geometry import Geometry
from .scaling import LARGEST_WEIGHT

JUMP_ULPS = 4  # differences below this many ulps of the signal count as zero


def _total(ndim: int, slices: range | None, values: Tensor) -> Tensor:
    """The sum per problem, or if given over those `slices` of the signal's first axis."""
    values = values if slices is None else values.narrow(-ndim, slices.start, len(slices))
    return flatten(values.sum(-1), 1).sum(-1, dtype=widest_float(values.device))


def _difference(geometry: Geometry, skew: Tensor | None) -> Operator:
    """The operator D whose result the TV term measures."""
    return geometry.difference() if skew is None else Scaling(skew) @ geometry.difference()


class Ball(NamedTuple):
    """|p| ≤ weight in every group.

    Attributes:
        weight: Of shape (problems, 1 or ndim, *shape or ones).
        skew: Factors of at most 1 on the differences, of shape (problems, 1, ndim, *shape or ones).
        box: The bounds of x, of shape (problems, channels, 2).
    """

    geometry: Geometry
    weight: Tensor
    skew: Tensor | None = None
    box: Tensor | None = None

    @classmethod
    def of(cls, geometry: Geometry, weight: Tensor, box: Tensor | None) -> Ball:
        """The ball of a stacked weight.

        One norm over all axes has one radius, so there the axes' own weights become a skew.
        """
        if not (geometry.isotropic and weight.shape[1] > 1):
            return cls(geometry, weight, None, box)
        largest = weight.amax(1, keepdim=True)
        skew = torch.where(largest > 0, weight / torch.where(largest > 0, largest, 1), 1)
        return cls(geometry, largest, skew.unsqueeze(1), box)

    @property
    def has_weight_map(self) -> bool:
        """Whether the weight varies between pixels, which selects a kernel's variant."""
        return self.weight.shape[2:].numel() > 1

    @property
    def confines(self) -> bool:
        """Whether x has bounds."""
        return self.box is not None

    @property
    def radius(self) -> Tensor:
        """The weight, shaped to broadcast against a field."""
        return self.weight.unsqueeze(1)

    def part(self, which: Tensor | slice) -> Ball:
        """The ball of some of the problems."""
        return Ball(self.geometry, *tree_map_only(Tensor, lambda t: t[which], self[1:]))

    def times(self, factors: Tensor) -> Ball:
        """The ball of the term multiplied by one factor per problem."""
        weight = self.weight * spread(factors, self.weight)
        # It is in the user's units, whose extremes are solved in float64.
        largest = LARGEST_WEIGHT ** (8 if weight.dtype == torch.float64 else 1)
        return self._replace(weight=weight.clamp(max=largest))

    def difference(self) -> Operator:
        return _difference(self.geometry, self.skew)

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound, shaped to broadcast against `like`."""
        assert self.box is not None
        return spread(self.box[..., 0], like), spread(self.box[..., 1], like)

    def confine(self, x: Tensor) -> Tensor:
        return x if self.box is None else x.clamp(*self.bounds(x))

    def dual_of(self, flow: Tensor) -> Tensor:
        """The flow of the skewed differences as one of the plain differences."""
        return flow if self.skew is None else flow * self.skew.detach()

    def flow_of(self, dual: Tensor) -> Tensor:
        """The inverse of `dual_of`."""
        if self.skew is None:
            return dual
        return torch.where(self.skew > 0, dual / self.skew.detach(), 0)

    def project(self, field: Tensor, beta: Scalar) -> Tensor:
        """The nearest field in the ball. Only a `Tangent` needs the penalty `beta`."""
        if not self.geometry.group_dims:
            if torch.is_grad_enabled():  # a ball that is a point passes on no change of the field
                field = field.where(self.radius > 0, field.detach())
            return clamped(field, -self.radius, self.radius)
        squares = self.geometry.group_sum(field.square())
        outside = squares > self.radius.square()
        length = torch.where(outside, squares, 1).sqrt()  # the root has no derivative at zero
        return field * torch.where(outside, self.radius / length, self.radius > 0)

    def sums(
        self, data: Tensor, x: Tensor, flow: Tensor, slices: range | None = None
    ) -> tuple[Tensor, Tensor]:
        """The duality gap, summed from non-negative terms, and the Lagrangian's value.

        The value leaves out the data's distance from the box, which no x can change.
        """
        geometry, D = self.geometry, self.difference()
        total = functools.partial(_total, geometry.ndim, slices)
        slope, implied = D(x), data - D.adjoint(flow)  # the x that the flow implies
        magnitude = x.abs().sum(1, keepdim=True) if geometry.coupled else x.abs()
        noise = JUMP_ULPS * eps_of(x) * max(geometry.axis_weights) * magnitude
        work, best = geometry.group_sum(flow * slope), self.confine(implied)
        slack = self.radius * (geometry.group_norm(slope) - geometry.as_field(noise)) - work
        gap = total(slack.relu()) + total((best - x).square()) / 2
        if self.confines:
            gap = gap + total((x - best) * (best - implied))
        return gap, total((self.confine(data) - x).square()) / 2 + total(work)

    def residual(self, error: Tensor, size: Tensor) -> Tensor:
        """From the `sums`, the relative gap that `tol` bounds."""
        return ratio(error, size)


class Tangent(NamedTuple):
    """The Jacobian of the ball's projection at a solution.

    `normal` is the unit flow in groups where the solution has a jump y and zero in flat ones;
    `softness` is |y| / weight there and zero in flat ones. `free` is 0 where a bound holds x.
    """

    geometry: Geometry
    normal: Tensor
    softness: Tensor
    skew: Tensor | None = None
    free: Tensor | None = None
    has_weight_map: bool = False

    @property
    def confines(self) -> bool:
        return self.free is not None

    def times(self, factors: Tensor) -> Tangent:
        """The tangent of the term multiplied by one factor per problem."""
        return self._replace(softness=self.softness / spread(factors, self.softness))

    def difference(self) -> Operator:
        return _difference(self.geometry, self.skew)

    def confine(self, x: Tensor) -> Tensor:
        """x, but zero where a bound holds the solution."""
        return x if self.free is None else x * self.free

    def project(self, field: Tensor, beta: Scalar) -> Tensor:
        """Keeps the field in flat groups. At a jump, its part across the normal stays, damped."""
        along = self.normal * self.geometry.group_sum(self.normal * field)
        return (field - along) / (1 + beta * self.softness)

    def sums(
        self, data: Tensor, x: Tensor, flow: Tensor, slices: range | None = None
    ) -> tuple[Tensor, Tensor]:
        """The squared KKT residual, and the data's squared norm."""
        D, total = self.difference(), functools.partial(_total, self.geometry.ndim, slices)
        primal = total((self.confine(data - D.adjoint(flow)) - x).square())
        dual = total((flow - self.project(flow + D(x), 1.0)).square())
        return primal + dual, total(self.confine(data).square())

    def residual(self, error: Tensor, size: Tensor) -> Tensor:
        """From the `sums`, the relative residual that `backward_tol` bounds."""
        return ratio(error, size).sqrt()


Projection = Ball | Tangent
