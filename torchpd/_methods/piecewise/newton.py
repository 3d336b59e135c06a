"""Algorithm 1 with α = 1, P = Q + σI and a growing penalty per row, by semismooth Newton steps.

Each step moves x towards the minimizer of the augmented Lagrangian, a piecewise quadratic. A
problem whose x is close enough to that minimizer first takes its multiplier update (10).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, ratio, select
from .linear import normal_equations
from .optimality import Products
from .polish import least_sigma, stiffest, stiffness
from .problem import Piecewise

_FIRST_GROWTH = 10.0
_GROWTH = 10.0


class NewtonState(NamedTuple):
    x: Tensor
    center: Tensor  # x at the last multiplier update
    y: Tensor
    unit: Tensor
    growth: Tensor  # per row: the penalty divided by `unit`
    violation: Tensor  # per row, at the last multiplier update
    accuracy: Tensor  # the relative gradient at which the subproblem counts as solved
    x_move: Tensor  # between the last two multiplier updates; these two become certificates
    y_move: Tensor
    exact: Tensor  # whether the last step met no kink, and so solved the subproblem

    def multipliers(self, problem: Piecewise, image: Tensor) -> Tensor:
        return problem.multipliers(image, self.y, self.unit * self.growth)


def start(problem: Piecewise, x: Tensor, y: Tensor) -> NewtonState:
    unit = stiffness(problem, Products.at(problem, x, y))
    growth, unknown = torch.full_like(y, _FIRST_GROWTH), torch.full_like(y, math.inf)
    moves = torch.zeros_like(x), torch.zeros_like(y)
    return NewtonState(x, x, y, unit, growth, unknown, torch.full_like(unit, 0.1), *moves, unit < 0)


def _updated(problem: Piecewise, state: NewtonState, point: Products) -> NewtonState:
    """After the multiplier update. Rows whose violation fell too little get a larger penalty."""
    y_move = point.y - state.y
    violation = y_move.abs() / (state.unit * state.growth)
    share = ratio(violation, largest(violation).unsqueeze(-1))
    factor = torch.where(
        violation > 0.1 * state.violation, (10 * _GROWTH * share).clamp(1, _GROWTH), 1
    )
    growth = (state.growth * factor).clamp(max=stiffest(violation))
    unit = stiffness(problem, point)
    moves = state.x - state.center, y_move
    accuracy = (0.2 * state.accuracy).clamp(min=100 * torch.finfo(unit.dtype).eps)
    return NewtonState(
        state.x, state.x, point.y, unit, growth, violation, accuracy, *moves, state.exact
    )


def _line_search(
    problem: Piecewise, state: NewtonState, image: Tensor, move: Tensor, slope: Tensor, bend: Tensor
) -> Tensor:
    """The exact minimizer along a direction that changes the rows by `move`.

    The derivative starts at `slope` and grows at the rate `bend`, plus penalty·move² for each row
    while that row is between one of its bounds and its cap.
    """
    penalty = state.unit * state.growth
    shifted = image + state.y / penalty
    width = math.inf if problem.cap is None else problem.cap / penalty
    near = torch.stack([problem.lower - shifted, problem.upper - shifted])
    far = torch.stack([near[0] - width, near[1] + width])
    times = (torch.stack([near, far]) / move).nan_to_num(math.inf, math.inf, -math.inf).clamp(min=0)
    enter, leave = times.amin(0), times.amax(0)
    rate = torch.where(enter < leave, penalty * move.square(), 0)
    horizon = move.new_full((*move.shape[:-1], 1), math.inf)
    times, order = torch.cat([*enter, *leave, horizon], -1).sort(-1)
    changes = torch.cat([*rate, *-rate, torch.zeros_like(horizon)], -1).gather(-1, order)
    rates = bend + (changes.cumsum(-1) - changes).clamp(min=0)  # just before each time
    slopes = slope + (rates * times.diff(prepend=torch.zeros_like(horizon))).cumsum(-1)
    piece = (slopes < 0).sum(-1, keepdim=True).clamp(max=times.shape[-1] - 1)
    begin = torch.cat([torch.zeros_like(slope), times], -1).gather(-1, piece)
    return begin - ratio(torch.cat([slope, slopes], -1).gather(-1, piece), rates.gather(-1, piece))


def step(problem: Piecewise, state: NewtonState, shift: Tensor) -> NewtonState:
    image, curvature = problem.rows(state.x), problem.curvature(state.x)

    def linearize(state: NewtonState) -> tuple[Products, Tensor, Tensor]:
        y = state.multipliers(problem, image)
        point = Products(state.x, y, curvature, image, problem.pull(y))
        sigma = least_sigma(problem, state.unit, shift)
        return point, sigma, curvature + problem.c + point.pull + sigma * (state.x - state.center)

    point, _, gradient = linearize(state)
    close = largest(gradient) <= state.accuracy[..., 0] * point.sizes(problem)[1]
    state = select(close | state.exact[..., 0], _updated(problem, state, point), state)
    point, sigma, gradient = linearize(state)
    active = problem.active(point.y)
    direction = -normal_equations(problem, state.unit * state.growth * active, sigma)(gradient)
    slope = (gradient * direction).sum(-1, keepdim=True)
    bend = (direction * (problem.curvature(direction) + sigma * direction)).sum(-1, keepdim=True)
    move = problem.rows(direction)
    length = _line_search(problem, state, image, move, slope, bend)
    descends = (slope < 0) & length.isfinite()
    x = torch.where(descends, state.x + length * direction, state.x)
    reached = state.multipliers(problem, image + length * move)
    same = (problem.active(reached) == active) & (
        (reached * point.y >= 0) | (problem.lower == problem.upper) & active
    )
    return state._replace(x=x, exact=same.all(-1, keepdim=True) | ~descends)
