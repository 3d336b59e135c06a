"""A term with a prox, to second order around a solution."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.batch import Scalar, fixed_noise, tensor_of
from ..._base.krylov import LinearMap
from ..._methods.problem import prox_jacobian
from ...terms import Proximable


class TermTangent(Proximable):
    """The quadratic whose prox is the Jacobian of a term's prox at `argument`.

    Its curvature is infinite in the directions in which the term has a kink. Those are *active*:
    a small change of the data leaves the term's argument where it is along them.
    """

    def __init__(self, term: Proximable, argument: Tensor, step: Tensor) -> None:
        self.term, self.step, self.point = term, step, term.prox(argument, step)
        self.subgradient = (argument - self.point) / step
        self.slopes: Tensor | None = None
        if term.separable:
            self.slopes = prox_jacobian(term, argument, step)(torch.ones_like(argument))
        self.curvature_share = 1.0
        self.yielding: Tensor | None = None  # active entries that have a finite curvature instead

    def torchpd_remainder(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        remainder = self._remainder(self.curvature_share * step)
        if self.yielding is None:
            return remainder
        share = torch.where(self.yielding, step / (step + self.step), 1)
        return lambda v: share * remainder(v)

    def _remainder(self, step: Tensor) -> LinearMap:
        """The map v ↦ v − prox(v) for this step."""
        if self.slopes is not None:  # each is 1 / (1 + step·curvature)
            stiff = step * (1 - self.slopes)
            return (stiff / (stiff + self.step * self.slopes)).mul
        jacobian = prox_jacobian(self.term, self.point + step * self.subgradient, step)
        return lambda v: v - jacobian(v)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - self.torchpd_remainder(tensor_of(step))(v)

    def changed(self, curvature_share: float, yielding: Tensor | None = None) -> TermTangent:
        """A copy with its finite curvatures scaled, and finite ones on the `yielding` entries."""
        clone = copy.copy(self)
        clone.curvature_share, clone.yielding = curvature_share, yielding
        return clone

    def crossable(self) -> Tensor:
        """The active entries on both sides of which the term is finite, unlike at a bound."""
        y, noise = self.point, fixed_noise(self.point, 0)
        lowest, highest = (self.term.prox(y + s * (1 + y.abs()), 0 * self.step) for s in (-1, 1))
        return (lowest < y) & (y < highest) & (self.prox(noise, self.step) == 0)
