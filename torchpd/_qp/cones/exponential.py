"""The cone s·exp(r/s) ≤ t, whose dual is −u·exp(v/u − 1) ≤ w.

A point outside the cone and its polar is a·(ρ, 1, e^ρ) + b·(1, 1 − ρ, −e^−ρ) with a, b > 0, and the
first term is its projection (Friberg's reduction to one variable).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._base.batch import eps_of, largest, power_of_two
from .base import Cone
from .roots import root_between

CENTER = -1.051383945322714, 0.556409619469370, 1.258967884768947


def _on_boundary(r: Tensor, s: Tensor, t: Tensor, reach: float) -> Tensor:
    """The projection of a point outside the cone and its polar, whose ρ is within ±`reach`."""

    def parts(rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The numerators of a and b that fit r and s at this ρ, and their divisor."""
        return (rho - 1) * r + s, r - rho * s, (rho - 1) * rho + 1

    def mismatch(rho: Tensor) -> Tensor:
        """By how much those a and b miss t."""
        (a, b, divisor), grown = parts(rho), rho.exp()
        return (a * grown - b / grown) / divisor - t

    def slope(rho: Tensor) -> Tensor:
        """The derivative of `mismatch`."""
        (a, b, divisor), grown = parts(rho), rho.exp()
        growth = (2 * rho - 1) / divisor  # of the divisor
        return ((r + a * (1 - growth)) * grown + (s + b * (1 + growth)) / grown) / divisor

    of_a, of_b = 1 - s.detach() / r.detach(), r.detach() / s.detach()  # where they change sign
    low = torch.where(r > 0, of_a, -reach).maximum(torch.where(s < 0, of_b, -reach))
    high = torch.where(r < 0, of_a, reach).minimum(torch.where(s > 0, of_b, reach))
    rho = root_between(mismatch, slope, low.clamp(max=reach), high.clamp(-reach, reach))
    a, b, divisor = parts(rho)
    # Each ray is used where its exponential is small, and so cannot amplify its factor's rounding.
    a, b = a / divisor, b / divisor
    direct = torch.stack([a * rho, a, a * rho.exp()], -1)
    by_polar = torch.stack([r - b, s - b * (1 - rho), t + b * (-rho).exp()], -1)
    return torch.where((rho < 0).unsqueeze(-1), direct, by_polar)


class Exponential(Cone):
    def project(self, v: Tensor) -> Tensor:
        reach = 2 - math.log(eps_of(v))  # beyond it, e^−|ρ| is rounding
        r, s, t = v.detach().unbind(-1)
        inside = (s > 0) & (t > 0) & (r <= s * (t / s).log())
        polar = (r > 0) & (t < 0) & (s <= r * (1 + (-t / r).log()))
        # In these regions, and in the two above, the projection only sets entries to zero.
        flat = (r <= -reach * s.relu()) | ((s <= 0) & (reach * r <= -s))
        kept = torch.stack([r <= 0, s > 0, t > 0], -1)
        kept = inside.unsqueeze(-1) | (kept & ~polar.unsqueeze(-1))
        curved, unit = ~(inside | polar | flat).unsqueeze(-1), power_of_two(largest(v))[..., None]
        r, s, t = torch.where(curved, v / unit, 1).unbind(-1)
        return torch.where(curved, unit * _on_boundary(r, s, t, reach), v * kept)

    def sideways_share(self, slack: Tensor, y: Tensor) -> Tensor:
        """The share follows from how far y and the slack each turn sideways as ρ changes."""
        side = torch.linalg.cross(slack, y)
        of_slack = (slack[..., 1:] * side[..., ::2]).sum(-1, True).abs()
        of_y = (y[..., ::2] * side[..., 1:]).sum(-1, True).abs()
        return of_y / (of_y + of_slack)

    def barrier(self, y: Tensor) -> Tensor:
        u, v, w = y.unbind(-1)
        return -(v - u - u * (-w / u).log()).log() - (-u).log() - w.log()

    def center(self, like: Tensor) -> Tensor:
        return torch.stack([torch.full_like(like[..., 0], entry) for entry in CENTER], -1)
