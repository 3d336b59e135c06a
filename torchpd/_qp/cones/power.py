"""The cone |t| ≤ p^α·q^(1 − α), whose dual is |w| ≤ (u/α)^α·(v/(1 − α))^(1 − α).

Given the size r of the projection's last entry, each other entry solves a quadratic. That leaves
one equation, in the logit of r/|t|, which resolves both ends of r's range.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..._base.batch import eps_of, largest, power_of_two
from .base import Cone
from .roots import positive_root, root_between


class Power(Cone):
    def __init__(self, alpha: Tensor) -> None:
        self.weights = torch.stack([alpha, 1 - alpha], -1)

    def _on_boundary(self, v: Tensor) -> Tensor:
        """The projection of a point outside the cone and its polar."""
        eps, heads, t = eps_of(v), v[..., :2], v[..., 2]
        squared = t.square() + eps**3  # at t = 0 the derivative is the limit of r/|t|

        def products(logit: Tensor) -> Tensor:
            """What z·(z − given) equals, for each of the projection's first two entries z."""
            return self.weights * (squared * logit.sigmoid() * (-logit).sigmoid())[..., None]

        def mismatch(logit: Tensor) -> Tensor:
            """The logarithm of r over the weighted mean of those two; zero on the boundary."""
            mean = (self.weights * positive_root(heads, products(logit)).log()).sum(-1)
            return squared.log() / 2 + logsigmoid(logit) - mean

        def slope(logit: Tensor) -> Tensor:
            """The derivative of `mismatch`."""
            own, other = (positive_root(side, products(logit)) for side in (heads, -heads))
            shares = (self.weights * other / (own + other)).sum(-1)
            return (-logit).sigmoid() + (logit / 2).tanh() * shares

        reach = torch.full_like(t, -2 * math.log(eps))  # an entry may go like its square root
        logit = root_between(mismatch, slope, -reach, reach)
        last = (t * logit.sigmoid()).unsqueeze(-1)
        return torch.cat([positive_root(heads, products(logit)), last], -1)

    def project(self, v: Tensor) -> Tensor:
        heads, size = v.detach()[..., :2], v.detach()[..., 2:].abs()

        def covers(entries: Tensor) -> Tensor:
            """Whether the point lies in the cone, with these as its first two entries."""
            mean = entries.relu().pow(self.weights).prod(-1, keepdim=True)
            return (entries >= 0).all(-1, keepdim=True) & (size <= mean)

        polar, inside = covers(-heads / self.weights), covers(heads)
        curved, unit = ~(inside | polar), power_of_two(largest(v)).unsqueeze(-1)
        safe = torch.where(curved, v / unit, pad(torch.zeros_like(heads), (0, 1), value=1.0))
        return torch.where(curved, unit * self._on_boundary(safe), v * ~polar)

    def barrier(self, y: Tensor) -> Tensor:
        heads, weights = y[..., :2], self.weights
        squared_mean = (2 * weights * (heads / weights).log()).sum(-1).exp()
        return -(squared_mean - y[..., 2].square()).log() - ((1 - weights) * heads.log()).sum(-1)

    def center(self, like: Tensor) -> Tensor:
        return pad((1 + self.weights).sqrt(), (0, 1)).expand_as(like)
