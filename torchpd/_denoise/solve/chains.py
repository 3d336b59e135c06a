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

from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import select
from ..._methods.loop import Stepping
from ..problem.geometry import Geometry
from ..problem.projections import Ball
from . import lines
from .iteration import InTorch, TVMethod, TVProblem

Values = TypeVar("Values", Tensor, np.ndarray)


class ChainState(NamedTuple):
    x: Tensor
    flow: Tensor
    multipliers: Tensor  # shaped like the flow without its first axis


def write_multiplier(flow: Values, dim: int, factor: float, target: Values) -> None:
    """λₐ = Dₐᵀpₐ, as at a solution, without a temporary."""
    flow, target = flow.swapaxes(0, dim), target.swapaxes(0, dim)
    target[1:], target[0] = flow[:-1], flow[-1]
    target -= flow
    target *= factor


def multipliers_of(geometry: Geometry, flow: Tensor) -> Tensor:
    found = flow.new_empty(flow[:, :, 1:].shape)
    for dim in range(1 - geometry.ndim, 0):
        write_multiplier(flow.select(2, dim), dim, geometry.axis_weights[dim], found.select(2, dim))
    return found


def edge_weights(ball: Ball, like: Tensor) -> Tensor:
    """Shaped like a field, with the axis weights applied and zero on the edges that are none."""
    geometry = ball.geometry
    field = geometry.without_dead_edges(ball.radius.expand(geometry.field_shape(like.shape)))
    parts = zip(geometry.axis_weights, field.unbind(2), strict=True)
    return torch.stack([factor * part for factor, part in parts], 2)


class InChains(TVMethod[ChainState], Stepping[ChainState]):
    def start(self) -> ChainState:
        x, flow, geometry = self.problem.x, self.problem.flow, self.problem.geometry
        flow = x.new_zeros(geometry.field_shape(x.shape)) if flow is None else flow
        with torch.no_grad():
            flow = self.problem.projection.project(flow, 1.0)
        return ChainState(x, flow, multipliers_of(geometry, flow))

    def step(self, state: ChainState, total: int) -> ChainState:
        ball = self.problem.projection
        geometry = self.problem.geometry
        step = self.problem.steps.step(total)
        assert isinstance(ball, Ball)
        weights, flows = edge_weights(ball, state.x), {}

        def prox(values: Tensor, axis: int) -> Tensor:
            dim, factor = axis - geometry.ndim, geometry.axis_weights[axis]
            found = lines.prox(values.movedim(dim, -1), weights[:, :, axis].movedim(dim, -1))
            flows[axis] = found[1].movedim(-1, dim) / (factor or 1)
            return found[0].movedim(-1, dim)

        scaled, stretch = step.beta * state.x, 1 if step.relaxation is None else step.relaxation
        pulls = [
            scaled + stretch * (prox(scaled + dual, axis) - scaled) - dual
            for axis, dual in enumerate(state.multipliers.unbind(2), 1)
        ]
        x = prox(sum(pulls, self.problem.data), 0) / (1 + len(pulls) * step.beta)
        duals = state.multipliers
        if pulls:
            moves = torch.stack([step.beta * x - m for m in pulls], 2) - duals
            duals = duals + step.gamma / (stretch * step.beta) * moves
        with torch.no_grad():
            flow = ball.project(torch.stack([flows[axis] for axis in sorted(flows)], 2), 1.0)
        return ChainState(x, flow, duals)

    def answer(self, state: ChainState) -> tuple[Tensor, Tensor]:
        return state.x, state.flow

    def recover(self, state: ChainState) -> ChainState:
        return select(self.is_ruined(state), self.start(), state)


def torch_method(problem: TVProblem) -> InChains | InTorch:
    return InChains(problem) if problem.steps.method == "chains" else InTorch(problem)
