"""The loss of each measurement, as a function of its misfit Kx − measured.

Misfits have shape (problems, measurements, parts), with two parts for complex numbers. A loss whose
slope is steep or jumps is replaced by its augmented Lagrangian with a `penalty`, whose slope is the
next multiplier.
"""

from __future__ import annotations

import abc

import torch
from torch import Tensor

from .._base.batch import eps_of, on_grid, positive_or, ratio
from ..terms._penalties import lengths


def group_dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def weighted_mean(values: Tensor, data_weight: Tensor | None) -> Tensor:
    """Each problem's mean over its measurements."""
    if data_weight is None:
        return values.mean((1, 2))
    return ratio((data_weight * values).mean((1, 2)), data_weight.mean((1, 2)))


def _inverse(size: Tensor) -> Tensor:
    """One over the size, rounded to the grid of step sizes; 1 for a size of zero."""
    return positive_or(on_grid(1 / size), 1.0)


class Loss(abc.ABC):
    is_smooth = False

    def __init__(self, measured: Tensor) -> None:
        self.measured = measured

    @abc.abstractmethod
    def slope(self, misfit: Tensor, multiplier: Tensor, penalty: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def value(self, misfit: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def natural_penalty(self, misfit: Tensor, data_weight: Tensor | None) -> Tensor:
        """The typical curvature, judged from the misfit of a constant image."""


class Squares(Loss):
    is_smooth = True

    def slope(self, misfit: Tensor, multiplier: Tensor, penalty: Tensor) -> Tensor:
        return misfit

    def value(self, misfit: Tensor) -> Tensor:
        return group_dot(misfit, misfit) / 2

    def natural_penalty(self, misfit: Tensor, data_weight: Tensor | None) -> Tensor:
        return misfit.new_ones(len(misfit))


class Modulus(Loss):
    def slope(self, misfit: Tensor, multiplier: Tensor, penalty: Tensor) -> Tensor:
        pushed = torch.addcmul(multiplier, penalty, misfit)
        if pushed.shape[-1] == 1:
            return pushed.clamp(-1, 1)
        return pushed * group_dot(pushed, pushed).clamp(min=1).rsqrt()

    def value(self, misfit: Tensor) -> Tensor:
        return lengths(misfit, (-1,))

    def natural_penalty(self, misfit: Tensor, data_weight: Tensor | None) -> Tensor:
        size = weighted_mean(self.measured.abs(), data_weight)
        rounding = eps_of(size) ** 0.5 * size
        return _inverse(weighted_mean(misfit.abs(), data_weight) + rounding)


class PoissonLoss(Loss):
    def slope(self, misfit: Tensor, multiplier: Tensor, penalty: Tensor) -> Tensor:
        counts = self.measured
        linear = torch.addcmul(multiplier - 1, penalty, misfit + counts)
        root = torch.addcmul(linear.square(), 4 * penalty, counts).where(counts > 0, 1).sqrt()
        # Each form of the quadratic's root cancels on one side.
        larger = root + linear.abs()
        share = torch.where(linear < 0, larger / 2, 2 * penalty * counts / larger)
        return 1 - share * (counts > 0)

    def value(self, misfit: Tensor) -> Tensor:
        rate = misfit + self.measured
        return rate - self.measured * positive_or(rate, 1.0).log()  # only a zero count allows 0

    def natural_penalty(self, misfit: Tensor, data_weight: Tensor | None) -> Tensor:
        return _inverse(weighted_mean(self.measured, data_weight))


LOSSES: dict[str, type[Loss]] = {"squares": Squares, "poisson": PoissonLoss, "l1": Modulus}
