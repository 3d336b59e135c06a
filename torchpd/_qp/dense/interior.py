"""Algorithm 1 with α = 1 and P = Q + σI, whose subproblem gets one interior-point step per update.

Each finite side of a row is a pair (slack s, multiplier z) with sz → 0. A cap adds the pair
(excess e, cap − z). Pairs are stacked before the rows' dimension: upper, lower, then their caps.
σ and the inverse penalty δ keep the step's matrix definite whatever the rank of Q and K.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import largest, ratio, select
from ..._base.host import any_true
from ..components import Typical
from ..judging import Magnitudes
from ..piecewise import Piecewise
from .linear import by_normal_equations, regularization

# No one start suits data of mixed scales. Each attempt takes the least (0), the mean (½) or the
# largest (1) of the bounds and of the costs as typical, and multiplies the regularization.
ATTEMPTS = ((0.5, 0.5, 1.0), (0.0, 0.0, 1.0), (1.0, 1.0, 1.0), (0.0, 1.0, 0.01), (1.0, 0.0, 100.0))
LONGEST_ATTEMPT = 150
OUTLIER = 1e3  # a cost this many times the typical one starts out in its bound's multiplier
START_MARGIN = 3.0  # slacks that start too small cost many more steps than ones too large
TO_BOUNDARY = 0.995
SETTLED = 1e-4  # of the first gap; before that, an unchanged active set is chance
CONVERGED = 1e-9  # of the first gap; from here on, polishing is tried whatever the active set does
# After a polish failed, the gap must fall to this share, or these steps pass.
RETRY, RETRY_STEPS = 1e-2, 8
EXHAUSTED = 1e-45  # of the first gap; enough to resolve costs and bounds 1e20 apart
# Rounding lets σ be small only if δ is large. When the violation or the gradient falls by less than
# the EXPECTED share of what its step promised, their balance moves by SHIFT in its favour.
EXPECTED, SHIFT, IMBALANCE = 0.9, 10.0, 1e6
UNEQUAL = 10.0  # allows for what unequal primal and dual steps add to the gradient through Q
RESIDUAL_ULPS = 100


class Interior(NamedTuple):
    x: Tensor
    slack: Tensor
    dual: Tensor  # the multiplier of an equality stands on its upper side
    typical: Typical
    softness: Tensor  # σ and δ in those units
    balance: Tensor  # multiplies σ and divides δ
    goals: Tensor  # for the violation and the gradient
    first_gap: Tensor
    polished_at: Tensor  # the gap then, as a share of the first
    age: Tensor
    attempt: Tensor
    guess: Tensor  # multipliers that are exactly zero, or at their cap, in rows that look inactive
    promising: Tensor  # whether that guess is worth polishing
    converged: Tensor
    x_move: Tensor  # these two become certificates
    y_move: Tensor


class _Sides(NamedTuple):
    bound: Tensor  # of sign·Kx, and zero where there is none
    paired: Tensor  # per pair, whether it exists
    equality: Tensor  # on the upper side

    @classmethod
    def of(cls, problem: Piecewise) -> _Sides:
        bound = torch.stack([problem.upper, -problem.lower], -2)
        exists, equal = bound.isfinite(), (problem.lower == problem.upper).unsqueeze(-2)
        if problem.cap is None:
            paired = exists & ~equal
        else:
            paired, equal = (exists & (problem.cap > 0).unsqueeze(-2)), torch.zeros_like(equal)
            paired = torch.cat([paired, paired], -2)
        return cls(torch.where(exists, bound, 0), paired, torch.cat([equal, equal & False], -2))

    def present(self) -> Tensor:
        return self.paired[..., :2, :] | self.equality


def _signed(rows: Tensor) -> Tensor:
    return torch.stack([rows, -rows], -2)


def _net(sides: Tensor) -> Tensor:
    return sides[..., 0, :] - sides[..., 1, :]


def _product(typical: Typical) -> Tensor:
    """The unit of each row's sz."""
    return (typical.row_length * typical.row_slope).unsqueeze(-2)


def _gap(slack: Tensor, dual: Tensor, paired: Tensor, typical: Typical) -> Tensor:
    total = (slack * dual * paired / _product(typical)).sum((-2, -1))
    return (total / paired.sum((-2, -1)).clamp(min=1)).unsqueeze(-1)


def start(
    problem: Piecewise, sizes: Magnitudes, shift: Tensor, attempt: Tensor, tol: float
) -> Interior:
    """From the minimizer of a quadratic that pulls each row towards its interval."""
    sides, settings = _Sides.of(problem), problem.c.new_tensor(ATTEMPTS)[attempt[..., 0]]
    typical = sizes.groups.typical(problem, settings[..., :1], settings[..., 1:2])
    softness = regularization(problem.c.dtype, tol, problem.cap is None) * settings[..., 2:]
    equality = sides.equality[..., 0, :]
    most, units = OUTLIER * typical.slope, typical.stiffness()
    cost, penalty = problem.c.clamp(-most, most), units[1] * sides.present().any(-2)
    penalty = torch.where(equality, penalty / softness**0.5, penalty)
    solve = by_normal_equations(problem, penalty, softness**0.5 * units[0] + 2 * shift)
    nothing = torch.zeros_like(penalty)
    x = solve(torch.zeros_like(cost), nothing.clamp(problem.lower, problem.upper))[0]
    move, y = solve(-cost - problem.curvature(x), nothing)
    x, groups = x + move, sizes.groups
    image = problem.rows(x)
    violation = groups.largest_of_rows((image - image.clamp(problem.lower, problem.upper)).abs())
    length = START_MARGIN * torch.maximum(typical.length, violation)
    slope = torch.maximum(typical.slope, groups.largest_of_rows(y.abs() * ~equality))
    typical = Typical(length, slope, groups.by_row(length), groups.by_row(slope))
    room = (sides.bound - _signed(image)) * sides.paired[..., :2, :]
    margin = typical.row_length.unsqueeze(-2)
    slack = room.relu() + margin
    dual = _product(typical) / slack
    if problem.cap is None:
        outliers = _signed(problem.rows(cost - problem.c) * sizes.bounding).relu()
        slack, dual = slack * dual / (dual + outliers), dual + outliers
    else:
        cap = problem.cap.unsqueeze(-2).expand_as(slack)
        excess = (-room).relu() + margin
        share = excess / (slack + excess)
        dual = torch.cat([cap * share, cap * (1 - share)], -2)
        slack = torch.cat([slack, excess], -2)
    slack, dual = torch.where(sides.paired, slack, 1), dual * sides.paired
    dual[..., 0, :] += y * equality
    gap, age = _gap(slack, dual, sides.paired, typical), torch.zeros_like(attempt)
    one, goals = torch.ones_like(gap), gap.expand(*gap.shape[:-1], 2) + math.inf
    still = age > 0, age > 0, torch.zeros_like(x), torch.zeros_like(y)
    return Interior(
        x, slack, dual, typical, softness, one, goals, gap, one, age, attempt, y, *still
    )


Direction = tuple[Tensor, Tensor, Tensor]  # of x, the slacks and the multipliers


def _rebalanced(
    problem: Piecewise, sides: _Sides, state: Interior, residual: Tensor, gradient: Tensor
) -> Interior:
    typical, rounding = state.typical, RESIDUAL_ULPS * torch.finfo(gradient.dtype).eps
    violation = ((residual.abs() - rounding * sides.bound.abs()).relu() * sides.present()).amax(-2)
    gradient = (gradient.abs() - rounding * problem.c.abs()).relu()
    force = _net(state.dual) * ~problem.bounding()
    found, floors = (
        torch.stack([largest(value / unit) for value, unit in pairs], -1)
        for pairs in (
            ((violation, typical.row_length), (gradient, typical.slope)),
            ((state.x, typical.length), (force, typical.row_slope)),
        )
    )
    primal, dual = (found * (found > torch.maximum(state.goals, rounding * floors))).split(1, -1)
    balance = (state.balance * SHIFT ** (primal - dual).sign()).clamp(1 / IMBALANCE, IMBALANCE)
    return state._replace(balance=balance, goals=found)


def _newton(
    problem: Piecewise, sides: _Sides, state: Interior, shift: Tensor
) -> tuple[Interior, Callable[[Tensor], Direction]]:
    """The rebalanced state, and a map from the wanted change of each sz to the Newton direction."""
    x, slack, y, typical = state.x, state.slack, _net(state.dual), state.typical
    dual = torch.where(sides.paired, state.dual, math.inf)

    def folded(pairs: Tensor, sign: float) -> Tensor:
        return pairs if problem.cap is None else pairs[..., :2, :] + sign * pairs[..., 2:, :]

    residual = _signed(problem.rows(x)) - sides.bound + folded(slack * sides.paired, -1)
    gradient = problem.curvature(x) + problem.c + problem.pull(y)
    state = _rebalanced(problem, sides, state, residual, gradient)
    sigma = state.softness * state.balance * typical.slope / (x.abs() + typical.length) + 2 * shift
    delta = state.softness / state.balance * typical.row_length / (y.abs() + typical.row_slope)
    weight = sides.present() / (folded(slack / dual, 1) + delta.unsqueeze(-2))
    penalty = weight.sum(-2)
    solve = by_normal_equations(problem, penalty, sigma)

    def direction(change: Tensor) -> Direction:
        offset = residual + folded(change / dual, -1)
        dx, _ = solve(-gradient, -ratio(_net(weight * offset), penalty))
        dz = weight * (_signed(problem.rows(dx)) + offset)
        dz = dz if problem.cap is None else torch.cat([dz, -dz], -2)
        return dx, (change - slack * dz) / dual, dz

    return state, direction


def _longest(values: Tensor, moves: Tensor, paired: Tensor) -> Tensor:
    return 1 / largest(torch.where(paired, -moves / values, 0).relu().flatten(-2))[..., None, None]


def _guess(problem: Piecewise, sides: _Sides, old: Interior, slack: Tensor, dual: Tensor) -> Tensor:
    """Of each pair, the member that shrank more in the last step is taken to vanish."""
    tight = sides.paired & (slack * old.dual < dual * old.slack)
    y = _net(dual)
    on_side = torch.where(y > 0, tight[..., 0, :], tight[..., 1, :])
    guess = y * (on_side | (problem.lower == problem.upper))
    if problem.cap is None:
        return guess
    beyond = (sides.paired & ~tight)[..., 2:, :]
    beyond = torch.where(y > 0, beyond[..., 0, :], beyond[..., 1, :])
    inside = problem.cap * (1 - 4 * torch.finfo(y.dtype).eps)
    return torch.where(beyond, y.sign() * problem.cap, guess.clamp(-inside, inside))


def step(problem: Piecewise, state: Interior, shift: Tensor) -> Interior:
    """Mehrotra's predictor and corrector."""
    sides = _Sides.of(problem)
    paired, slack, dual, typical = sides.paired, state.slack, state.dual, state.typical
    state, direction = _newton(problem, sides, state, shift)
    gap = _gap(slack, dual, paired, typical)

    def reaches(ds: Tensor, dz: Tensor, share: float) -> list[Tensor]:
        return [
            (share * _longest(*pair, paired)).clamp(max=1) for pair in ((slack, ds), (dual, dz))
        ]

    _, ds, dz = direction(-slack * dual)
    of_x, of_y = reaches(ds, dz, 1)
    left = ratio(_gap(slack + of_x * ds, dual + of_y * dz, paired, typical), gap).clamp(0, 1)
    centre = (left**3 * gap).unsqueeze(-1) * _product(typical)
    dx, ds, dz = direction(centre - slack * dual - (of_x * of_y).sqrt() * ds * dz)
    of_x, of_y = reaches(ds, dz, TO_BOUNDARY)
    slack, dual = slack + of_x * ds, dual + of_y * dz
    promised = 1 - EXPECTED * of_x, 1 - EXPECTED * of_y + UNEQUAL * (of_x - of_y).abs()
    guess, age = _guess(problem, sides, state, slack, dual), state.age + 1
    progress = ratio(_gap(slack, dual, paired, typical), state.first_gap)
    same = (problem.active(guess) == problem.active(state.guess)).all(-1, keepdim=True)
    ripe = (progress <= RETRY * state.polished_at) | (age % RETRY_STEPS == 0)
    due = ripe & ((same & (progress < SETTLED)) | (progress < CONVERGED))
    return state._replace(
        x=state.x + of_x[..., 0] * dx,
        slack=slack,
        dual=dual,
        goals=state.goals * torch.cat(promised, -1)[..., 0, :],
        polished_at=torch.where(due, progress, state.polished_at),
        age=age,
        guess=guess,
        promising=state.promising | due,
        converged=progress < CONVERGED,
        x_move=dx,
        y_move=_net(dz),
    )


def restarted_if_spent(
    problem: Piecewise, sizes: Magnitudes, state: Interior, shift: Tensor, tol: float
) -> Interior:
    gap = _gap(state.slack, state.dual, _Sides.of(problem).paired, state.typical)
    sound = (gap >= EXHAUSTED * state.first_gap) & (gap + state.x.sum(-1, keepdim=True)).isfinite()
    spent = (~sound | (state.age >= LONGEST_ATTEMPT))[..., 0]
    if not any_true(spent):
        return state
    attempt = (state.attempt + 1) % len(ATTEMPTS)
    return select(spent, start(problem, sizes, shift, attempt, tol), state)
