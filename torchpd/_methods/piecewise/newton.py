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
from ..._base.host import any_true
from .linear import normal_equations
from .optimality import Products
from .polish import least_sigma, stiffness
from .problem import Piecewise

_FIRST_GROWTH = 10.0
_GROWTH = 10.0  # per multiplier update, for the most violated row


class NewtonState(NamedTuple):
    """The subproblem is stated in the move from `center`, so that a large penalty multiplies only
    the rounding error of that move."""

    center: Tensor  # x at the last multiplier update
    center_image: Tensor
    offset: Tensor
    offset_image: Tensor
    y: Tensor
    unit: Tensor
    growth: Tensor  # per row: the penalty divided by `unit`
    violation: Tensor  # per row, at the last multiplier update
    accuracy: Tensor  # the relative gradient at which the subproblem counts as solved
    x_move: Tensor  # between the last two multiplier updates; these two become certificates
    y_move: Tensor
    exact: Tensor  # whether the last step met no kink, and so solved the subproblem

    def local(self, problem: Piecewise) -> Piecewise:
        """With bounds on the offset's image."""
        return problem._replace(
            lower=problem.lower - self.center_image, upper=problem.upper - self.center_image
        )

    def point(self, problem: Piecewise) -> tuple[Tensor, Tensor]:
        """x, and the multipliers that an update would give."""
        y = self.local(problem).multipliers(self.offset_image, self.y, self.unit * self.growth)
        return self.center + self.offset, y


def start(problem: Piecewise, x: Tensor, y: Tensor) -> NewtonState:
    point = Products.at(problem, x, y)
    unit, zeros = stiffness(problem, point), (torch.zeros_like(x), torch.zeros_like(y))
    per_row = torch.full_like(y, _FIRST_GROWTH), torch.full_like(y, math.inf)
    accuracy = torch.full_like(unit, 0.1)
    return NewtonState(x, point.image, *zeros, y, unit, *per_row, accuracy, *zeros, unit < 0)


def _updated(problem: Piecewise, state: NewtonState, point: Products) -> NewtonState:
    """After the multiplier update. Rows whose violation fell too little get a larger penalty."""
    eps = torch.finfo(point.y.dtype).eps
    y_move = point.y - state.y
    violation = y_move.abs() / (state.unit * state.growth)
    share = ratio(violation, largest(violation).unsqueeze(-1))
    rounding = 100 * eps * largest(point.x).unsqueeze(-1)
    slow = (violation > 0.1 * state.violation) & (violation > rounding)
    factor = torch.where(slow, (_GROWTH * share).clamp(1, _GROWTH), 1)
    return NewtonState(
        center=point.x,
        center_image=problem.rows(point.x),
        offset=torch.zeros_like(point.x),
        offset_image=torch.zeros_like(point.y),
        y=point.y,
        unit=stiffness(problem, point),
        growth=(state.growth * factor).clamp(max=eps**-0.65),
        violation=violation,
        accuracy=(0.2 * state.accuracy).clamp(min=100 * eps),
        x_move=state.offset,
        y_move=y_move,
        exact=state.exact,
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
    def subproblem(state: NewtonState, point: Products) -> tuple[Tensor, Tensor]:
        """σ and the gradient."""
        sigma = least_sigma(problem, state.unit, shift)
        return sigma, point.curvature + problem.c + point.pull + sigma * state.offset

    x, y = state.point(problem)
    image = state.center_image + state.offset_image
    point = Products(x, y, problem.curvature(x), image, problem.pull(y))
    sigma, gradient = subproblem(state, point)
    close = largest(gradient) <= state.accuracy[..., 0] * point.sizes(problem)[1]
    due = close | state.exact[..., 0]
    if any_true(due):
        state = select(due, _updated(problem, state, point), state)
        y = state.point(problem)[1]
        sigma, gradient = subproblem(state, point._replace(pull=problem.pull(y)))
    local, image, penalty = state.local(problem), state.offset_image, state.unit * state.growth
    active = problem.active(y)
    direction = -normal_equations(problem, penalty * active, sigma)(gradient)
    slope = (gradient * direction).sum(-1, keepdim=True)
    bend = (direction * (problem.curvature(direction) + sigma * direction)).sum(-1, keepdim=True)
    move = problem.rows(direction)
    length = _line_search(local, state, image, move, slope, bend)
    descends = (slope < 0) & length.isfinite()
    offset = torch.where(descends, state.offset + length * direction, state.offset)
    image = torch.where(descends, image + length * move, image)
    reached = local.multipliers(image, state.y, penalty)
    same_side = (reached * y >= 0) | ((problem.lower == problem.upper) & active)
    smooth = ((problem.active(reached) == active) & same_side).all(-1, keepdim=True)
    return state._replace(offset=offset, offset_image=image, exact=smooth | ~descends)
