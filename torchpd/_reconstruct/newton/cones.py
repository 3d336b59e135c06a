"""The barrier terms of an interior-point method, each on y = scale·(Ax − offset).

A term exerts the force Aᵀ·`force()`. In a Newton step that changes by Aᵀ(M·A·dx + shift), where
M is its `stiffness` and the shift `aim`s at a product of slacks and multipliers.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..losses import group_dot
from .maps import Edges, Map, identity_blocks, outer, times

_VANISHING = -0.25  # an unbiased step changes a slack by −1 of it, by −½ at a tie, or else not

Vector = tuple[Tensor, Tensor]  # in a second-order cone: the first entry, and the rest


def length(groups: Tensor) -> Tensor:
    return torch.linalg.vector_norm(groups, dim=-1, keepdim=True)


def _determinant(first: Tensor, rest: Tensor) -> Tensor:
    return (first - (size := length(rest))) * (first + size)


def _inverse_reach(point: Vector, move: Vector) -> Tensor:
    """One over the multiple of the move that leaves the cone."""
    mixed, own = point[0] * move[0] - group_dot(point[1], move[1]), _determinant(*point)
    return ((mixed.square() - _determinant(*move) * own).relu().sqrt() - mixed) / own


class Norms:
    """Σ|y|, as Σt with |y| ≤ t and multipliers |p| ≤ 1, under Nesterov and Todd's scaling."""

    def __init__(self, A: Map | Edges, scale: Tensor, y: Tensor, gap: Tensor) -> None:
        self.A, self.scale, self.y = A, scale, y
        self.t, self.p = length(y) + gap, torch.zeros_like(y)
        self.one = torch.ones_like(self.t)

    def force(self) -> Tensor:
        return self.scale * self.p

    def size(self) -> Tensor:
        """Per group, of what the products are rounded against."""
        return self.t

    def products(self, reach: Tensor | None = None) -> Tensor:
        if reach is None:
            return self.t - group_dot(self.y, self.p)
        return (
            self.t + reach * self.dt - group_dot(self.y + reach * self.dy, self.p + reach * self.dp)
        )

    def stiffness(self) -> Tensor:
        self.dual_determinant = _determinant(self.one, self.p)
        primal, dual = _determinant(self.t, self.y).sqrt(), self.dual_determinant.sqrt()
        twice = (2 + 2 * self.products() / (primal * dual)).sqrt()
        self.w = (self.t / primal + 1 / dual) / twice, (self.y / primal + self.p / dual) / twice
        self.stretch, rest = primal / dual, self.w[1]
        blocks = identity_blocks(rest) - outer(rest) / (0.5 + group_dot(rest, rest))[..., None]
        if rest.shape[-1] == 1:  # the difference above cancels
            blocks = 1 / (1 + 2 * outer(rest))
        self.blocks = blocks / self.stretch[..., None]
        return self.scale.square()[..., None] * self.blocks

    def _scaled(self, first: Tensor, rest: Tensor, power: int) -> Vector:
        """The scaling matrix to the power ±1."""
        head, tail, factor = self.w[0], power * self.w[1], self.stretch ** (power / 2)
        along = group_dot(tail, rest)
        return factor * (head * first + along), factor * (
            rest + (first + along / (1 + head)) * tail
        )

    def _second_order(self) -> Vector:
        """Mehrotra's correction for the last direction."""
        a, b = self._scaled(self.dt, self.dy, -1), self._scaled(0 * self.one, -self.dp, 1)
        first, rest = a[0] * b[0] + group_dot(a[1], b[1]), a[0] * b[1] + b[0] * a[1]
        head, tail = self._scaled(self.one, -self.p, 1)
        quotient = (head * first - group_dot(tail, rest)) / (self.stretch * self.dual_determinant)
        return self._scaled(quotient, (rest - quotient * tail) / head, 1)

    def aim(self, target: Tensor, corrected: Tensor | None) -> Tensor:
        pull = target / self.dual_determinant
        self.goal = pull - self.t, pull * self.p - self.y
        if corrected is not None:
            first, rest = self._second_order()
            self.goal = self.goal[0] - corrected * first, self.goal[1] - corrected * rest
        return -self.scale * times(self.blocks, self.goal[1])

    def follow(self, dx: Tensor) -> Tensor:
        """Finds the direction. Returns one over the multiple of it that meets each boundary."""
        self.dy = self.scale * self.A.apply(dx)
        excess, (head, tail) = self.dy - self.goal[1], self.w
        self.dp = times(self.blocks, excess)
        # Taken from dp, its small radial part would have lost every digit.
        self.dt = self.goal[0] + head * group_dot(tail, excess) / (0.5 + group_dot(tail, tail))
        primal = _inverse_reach((self.t, self.y), (self.dt, self.dy))
        return torch.maximum(primal, _inverse_reach((self.one, self.p), (0 * self.one, self.dp)))

    def move(self, reach: Tensor) -> None:
        pairs = (self.t, self.dt), (self.y, self.dy), (self.p, self.dp)
        self.t, self.y, self.p = (torch.where(reach > 0, a + reach * b, a) for a, b in pairs)

    def is_held(self) -> Tensor:
        """After a direction that aims at zero: whether y tends to zero."""
        return self.dt < _VANISHING * self.t


class Positives:
    """y = s ≥ 0 with multipliers z. With a `floor` under s·z, the term is −floor·log y."""

    def __init__(self, A: Map, scale: Tensor, y: Tensor, s: Tensor, gap: Tensor, floor: Tensor):
        self.A, self.scale, self.floor = A, scale, floor
        self.s, self.z, self.excess = s, (gap + floor) / s, y - s

    def force(self) -> Tensor:
        return -self.scale * self.z

    def size(self) -> Tensor:
        return self.floor

    def products(self, reach: Tensor | None = None) -> Tensor:
        if reach is None:
            return (self.s * self.z - self.floor).abs()
        return ((self.s + reach * self.ds) * (self.z + reach * self.dz) - self.floor).abs()

    def stiffness(self) -> Tensor:
        return (self.scale.square() * self.z / self.s)[..., None]

    def aim(self, target: Tensor, corrected: Tensor | None) -> Tensor:
        self.goal = target + self.floor - self.s * self.z
        if corrected is not None:
            self.goal = self.goal - corrected * self.ds * self.dz
        return self.scale * (self.z * self.excess - self.goal) / self.s

    def follow(self, dx: Tensor) -> Tensor:
        self.ds = self.scale * self.A.apply(dx) + self.excess
        self.dz = (self.goal - self.z * self.ds) / self.s
        return torch.maximum(-self.ds / self.s, -self.dz / self.z)

    def move(self, reach: Tensor) -> None:
        pairs = (self.s, self.ds), (self.z, self.dz), (self.excess, -self.excess)
        self.s, self.z, self.excess = (torch.where(reach > 0, a + reach * b, a) for a, b in pairs)

    def is_held(self) -> Tensor:
        return self.ds < _VANISHING * self.s
