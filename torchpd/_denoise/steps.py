"""The step sizes of a TV solve. They do not depend on the data, so calls share them."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.host import is_plain
from .._methods.problem import Block
from .._methods.settings import Settings
from ..schedules import Accelerated
from ..schedules._binding import bind
from ..schedules._relaxed import SETTLING_FROM, Settling, next_square
from ..schedules._rule import Facts, Step
from .geometry import Geometry

# The first restart period and the ratio of successive ones. Polyhedral problems converge linearly
# when restarted often; with curved balls a restart costs more than it gains until very late.
_POLYHEDRAL_RESTARTS = (160, 1.5)
_CURVED_RESTARTS = (4000, 2.0)
# TV is scale-free in β, and this growth was within a tenth of the best for weights 0.02 to 0.5.
_LINEARIZED_DEFAULT = Accelerated(Q=0.38, restart="adaptive")
_LINEARIZED_PENALTY, _EXACT_PENALTY = 20, 80  # β‖D‖² at which `Constant` did best on photos
_CHECK_SPACING = 20  # at least; a check costs about four fused iterations
TABLE_CHUNK = 1024  # rows made at once: most solves need no more, and fewer cost as much
_KEPT = 64  # rules, and tables of at most 160 kB: more than the layers of one network need

_Count = TypeVar("_Count", int, Tensor)
Shape = tuple[int, ...]


class _BlockFacts(NamedTuple):
    squared_norm: float | Tensor
    modulus: float
    smooth_modulus: float = 0.0
    lipschitz: float = 0.0


class Steps:
    """Where only the limit counts, the default differs from what trained networks depend on."""

    shared = False

    def __init__(
        self, geometry: Geometry, shape: Shape, linearized: bool, settings: Settings
    ) -> None:
        over_relax = settings.schedule is None and linearized
        schedule = _LINEARIZED_DEFAULT if over_relax else settings.schedule or Accelerated()
        if schedule.P:
            raise ValueError("P of the schedule must be left out in TVDenoise, which eliminates y")
        linearized = linearized or (isinstance(schedule, Accelerated) and schedule.Q is not None)
        norm = Block(geometry.difference(), torch.empty(shape, device="meta"), 0).squared_norm
        facts = Facts("LADMM", (_BlockFacts(1.0, 0.0), _BlockFacts(norm, 1.0)), (False, linearized))
        factors = settings.factors
        self.settles = over_relax and settings.tol > 0 and not settings.unrolled and factors is None
        over_relax = over_relax and not self.settles
        rule = bind(schedule, factors, facts, may_sync=False, over_relax=over_relax)
        self.rule, self.linearized = Settling(rule) if self.settles else rule, linearized
        self.restarts = _CURVED_RESTARTS if geometry.group_dims else _POLYHEDRAL_RESTARTS
        usual = _LINEARIZED_PENALTY if linearized else _EXACT_PENALTY
        self.penalty = rule.penalty or usual / norm

    def _age(self, total: _Count, last: int) -> _Count:
        restart = self.rule.restart
        if restart is None:
            return total
        if isinstance(restart, int):
            return (total - 1) % restart + 1
        period, growth = self.restarts
        age, boundary = total, period
        while boundary < last:
            age = age - (total > boundary) * period
            period = int(period * growth)
            boundary += period
        return age

    def next_check(self, done: int) -> int:
        if self.settles and done >= SETTLING_FROM:
            return next_square(done + 1)
        return 0 if done < 0 else done + max(_CHECK_SPACING, 2 * math.isqrt(done))

    def step(self, total: int) -> Step:
        return self.rule.step(total, self._age(total, total), self.penalty, 0.0)

    def table(self, first: int, count: int, like: Tensor) -> Tensor:
        """Rows (move, hold, push, mix, next β) from iteration `first` on; see `fused`."""
        # A CUDA graph would keep reading a table that the cache has dropped.
        make = _shared_table if self.shared and like.is_cpu else _table
        return make(self, first, count, like.dtype, like.device)


def _table(steps: Steps, first: int, count: int, dtype: torch.dtype, on: torch.device) -> Tensor:
    end = first + count + 1
    total = torch.arange(max(first, 1), end, device=on)
    step = steps.rule.step(total, steps._age(total, end).to(dtype), steps.penalty, 0.0)
    ones = torch.ones_like(total, dtype=dtype)
    beta, gamma, stretch = ones * step.beta, ones * step.gamma, step.relaxation
    inverse, following = ones / (1 + step.metrics[-1].identity), beta.roll(-1)
    move = inverse if stretch is None else stretch * inverse
    hold, push = following - beta + gamma, following * move + gamma * inverse
    rows = torch.stack([move, hold, push, gamma / beta, following], -1)[:-1]
    if first:
        return rows
    zero = ones[0] * 0
    return torch.cat([torch.stack([zero, beta[0], zero, ones[0], beta[0]])[None], rows])


_shared_table = functools.lru_cache(_KEPT)(torch.inference_mode(False)(_table))


@functools.lru_cache(_KEPT)
def _shared_steps(key: tuple[Geometry, Shape, bool, Settings], *attributes: object) -> Steps:
    """The schedule's `attributes` are part of the key, since the user may change them."""
    steps = Steps(*key)
    steps.shared = True
    return steps


def steps_for(geometry: Geometry, shape: Shape, linearized: bool, settings: Settings) -> Steps:
    if settings.factors is not None or not is_plain():  # learned or traced: nothing may be kept
        return Steps(geometry, shape, linearized, settings)
    shape = tuple([min(size, 2) for size in shape])  # ‖D‖ only asks which axes have differences
    attributes = () if settings.schedule is None else vars(settings.schedule).values()
    return _shared_steps((geometry, shape, linearized, settings), *attributes)
