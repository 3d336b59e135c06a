"""Anisotropic TV by Algorithm 2 with exact 1-D solves, in plain torch.

x bears the data term and the TV along the first axis, so its block is strongly convex.
Each other axis a has a copy yₐ = x that bears its TV, with multipliers λₐ. Since TV is positively
homogeneous, both updates are the prox of the unscaled weights:

    βyₐ = proxₐ(βx + λₐ);   mₐ = βx + stretch·(βyₐ − βx) − λₐ
    x ← prox₀(data + Σ mₐ) / (1 + (ndim − 1)β);   λₐ ← λₐ + ρ·(βx − mₐ − λₐ)

ρ is γ / (stretch·β), which is 1 by default.
In 1-D there is no copy, and the first iteration is the solution.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..problem.projections import Ball
from . import lines

Values = TypeVar("Values", Tensor, np.ndarray)


def write_multipliers(
    flows: Values, axis_weights: Sequence[float], targets: Iterable[Values]
) -> None:
    """Writes λₐ = Dₐᵀpₐ, which holds at a solution, without a temporary.

    `flows` is (problems, ndim, *shape). Each axis but the first has a target, (problems, *shape).
    """
    for axis, multiplier in enumerate(targets, 1):
        flow, target = flows[:, axis].swapaxes(0, axis + 1), multiplier.swapaxes(0, axis + 1)
        target[1:], target[0] = flow[:-1], flow[-1]
        target -= flow
        target *= axis_weights[axis]


def edge_weights(ball: Ball, like: Tensor) -> Tensor:
    """The weight of each edge, times its axis weight; zero where there is no difference."""
    geometry = ball.geometry
    field = geometry.without_dead_edges(ball.radius.expand(geometry.field_shape(like.shape)))
    parts = zip(geometry.axis_weights, field.unbind(2), strict=True)
    return torch.stack([factor * part for factor, part in parts], 2)


def chain_step(
    ball: Ball, data: Tensor, state: Sequence[Tensor], row: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns x, the flow and λ after one iteration. `row` holds β, the stretch and ρ."""
    (x, _, multipliers), (beta, stretch, rho) = state, row
    geometry, weights, flows = ball.geometry, edge_weights(ball, x), []

    def prox(values: Tensor, axis: int) -> Tensor:
        """Solves all lines along the axis, and notes their flow."""
        dim, factor = axis - geometry.ndim, geometry.axis_weights[axis]
        found, flow = lines.prox(values.movedim(dim, -1), weights[:, :, axis].movedim(dim, -1))
        flows.append(flow.movedim(-1, dim) / (factor or 1))
        return found.movedim(-1, dim)

    scaled = beta * x
    pulls = [  # the mₐ
        scaled + stretch * (prox(scaled + dual, axis) - scaled) - dual
        for axis, dual in enumerate(multipliers.unbind(2), 1)
    ]
    x = prox(sum(pulls, data), 0) / (1 + len(pulls) * beta)
    if pulls:
        multipliers = multipliers.lerp(beta * x.unsqueeze(2) - torch.stack(pulls, 2), rho)
    # The first axis was solved last. The projection only removes rounding.
    return x, ball.project(torch.stack(flows, 2).roll(1, 2), 1.0).detach(), multipliers
