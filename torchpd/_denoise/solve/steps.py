"""The step sizes of a TV solve. They do not depend on the data, so calls share them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._base.host import is_plain
from ..._base.structure import KEPT
from ..._base.tangents import has_tangent
from ..._methods.problem import Block
from ..._methods.settings import Settings
from ...schedules import Accelerated
from ...schedules._binding import bind
from ...schedules._relaxed import SETTLING_FROM, USUAL_STRETCH, Settling, Stretch, next_square
from ...schedules._rule import Facts, Schedule, Step
from ..problem.geometry import Geometry

# The first restart period and the ratio of successive ones. Polyhedral problems converge linearly
# when restarted often; with curved balls a restart costs more than it gains until very late.
_POLYHEDRAL_RESTARTS = (160, 1.5)
_CURVED_RESTARTS = (4000, 2.0)
# TV is scale-free in β, and this growth was within a tenth of the best for weights 0.02 to 0.5.
_LINEARIZED_DEFAULT = Accelerated(Q=0.38, restart="adaptive")
# Where only the limit counts: these took the fewest iterations on photos, forward and backward.
_CURVED_DEFAULT = Accelerated(Q=0.5, restart="adaptive")
_TANGENT_DEFAULT = Accelerated(Q=0.18, restart="adaptive")
_PROX_DEFAULT = Accelerated(Q=0.4, restart=None)
_HEAD_START = (
    9  # iterations that "prox" and "resumed" skip, whose long steps would undo their start
)
_CHAIN_GROWTH = {1: 0.4, 2: 0.4, 3: 0.25}  # of β, by ndim; Theorem 2.9 allows 0.5 over all copies
_CHAIN_RESTARTS = (60, 2.0)
# More leaves a zigzag, which keeps the gap of chains open and feeds the momentum around a prox.
_SHORT_STRETCH = Stretch(0.7, 0.0)
# β‖C‖² at which `Constant` did best on photos.
_PENALTIES = {"linearized": 20, "fft": 80, "chains": 5}
_CHECK_SPACING = 20  # at least; a check costs about four fused iterations
_CHAIN_SPACING = 2  # there it costs a fifth of one
_EARLY_CHAINS = 8  # iterations within which few problems end
TABLE_CHUNK = 1024  # rows made at once: most solves need no more, and fewer cost as much
LONGEST_TABLE = 1 << 17  # rows that a GPU gets at once, to run without the loop

_Count = TypeVar("_Count", int, Tensor)
Shape = tuple[int, ...]


class _BlockFacts(NamedTuple):
    squared_norm: float | Tensor
    modulus: float
    smooth_modulus: float = 0.0
    lipschitz: float = 0.0


class Row(NamedTuple):
    """The coefficients of one linearized iteration; see `fused`."""

    move: Any
    hold: Any
    push: Any
    mix: Any
    next_beta: Any
    inverse: Any
    stretch: Any
    gamma: Any


class Window(NamedTuple):
    """Consecutive iterations, for a kernel that also makes the checks."""

    table: np.ndarray
    first: int
    stops: np.ndarray  # the iterations that a check follows


def _schedule(method: str, given: Schedule | None, geometry: Geometry) -> Schedule:
    if given is None and method == "chains":
        return Accelerated(gamma=_CHAIN_GROWTH[geometry.ndim], restart="adaptive")
    if method == "prox":
        return _PROX_DEFAULT
    if given is None:
        tuned = (
            {"auto": _CURVED_DEFAULT, "tangent": _TANGENT_DEFAULT} if geometry.group_dims else {}
        )
        return Accelerated() if method == "fft" else tuned.get(method, _LINEARIZED_DEFAULT)
    if given.P:
        raise ValueError("P of the schedule must be left out in TVDenoise, which eliminates y")
    if given.Q is not None and method == "chains":
        raise ValueError('Q of the schedule must be left out with method="chains", which is exact')
    return given


class Steps:
    """Where only the limit counts, the default differs from what trained networks depend on.

    The methods "auto", "tangent" and "prox" are "linearized" with steps of their own. That of
    "prox" starts at the x which its flow implies. "resumed" is "chains" from near a solution.
    """

    shared = False

    def __init__(self, geometry: Geometry, shape: Shape, method: str, settings: Settings) -> None:
        self.head_start = _HEAD_START if method in ("prox", "resumed") else 0
        method = "chains" if method == "resumed" else method
        schedule, factors = _schedule(method, settings.schedule, geometry), settings.factors
        self.starts_from_flow = method == "prox"
        over_relax = settings.schedule is None and method != "fft"
        if isinstance(schedule, Accelerated) and schedule.Q is not None:
            method = "linearized"
        norm = Block(geometry.difference(), torch.empty(shape, device="meta"), 0).squared_norm
        self.restarts = _CURVED_RESTARTS if geometry.group_dims else _POLYHEDRAL_RESTARTS
        if method == "chains":  # each axis but the first has a copy of x
            norm, self.restarts = max(geometry.ndim - 1, 1), _CHAIN_RESTARTS
        blocks, linearized = (_BlockFacts(1.0, 0.0), _BlockFacts(norm, 1.0)), method == "linearized"
        self.settles = over_relax and linearized and settings.converges
        facts, over_relax = Facts("LADMM", blocks, (False, linearized)), over_relax > self.settles
        stretch = _SHORT_STRETCH if method == "chains" or self.starts_from_flow else USUAL_STRETCH
        rule = bind(
            schedule, factors, facts, may_sync=False, over_relax=over_relax, stretch=stretch
        )
        self.rule, self.method = Settling(rule) if self.settles else rule, method
        self.settings = settings
        self.penalty = rule.penalty or _PENALTIES[method] / norm

    def _age(self, total: _Count, last: int) -> _Count:
        restart = self.rule.restart
        if restart is None:
            return total + self.head_start
        if isinstance(restart, int):
            return (total - 1) % restart + 1
        period, growth = self.restarts
        age, boundary = total, period
        while boundary < last:
            age = age - (total > boundary) * period
            period = int(period * growth)
            boundary += period
        return age + self.head_start

    def next_check(self, done: int) -> int:
        if self.method == "chains":
            spacing = _CHAIN_SPACING * (2 if done + self.head_start < _EARLY_CHAINS else 1)
            return done + max(spacing, math.isqrt(done) // 2)
        if self.settles and done >= SETTLING_FROM:
            return next_square(done + 1)
        return done + max(_CHECK_SPACING, 2 * math.isqrt(done))

    def stops(self) -> Iterator[int]:
        """The iterations after which the loop would check."""
        tol, max_iter, unrolled, *_ = self.settings
        check = self.next_check(0) if unrolled else 0
        while tol and check < max_iter:
            yield check
            check = self.next_check(check)
        yield max_iter

    def step(self, total: int) -> Step:
        return self.rule.step(total, self._age(total, total), self.penalty, 0.0)

    def table(self, first: int, count: int, like: Tensor) -> Tensor:
        """One `Row` per iteration from `first` on, or for chains β, the stretch and ρ."""
        skipped = first % TABLE_CHUNK
        size = min(TABLE_CHUNK, self.settings.max_iter + 1 - first + skipped)
        # A CUDA graph would keep reading a table that the cache has dropped.
        if not (self.shared and like.is_cpu) or skipped + count > size:
            return _table(self, first, count, like.dtype, like.device)
        chunk = _shared_table(self, first - skipped, size, like.dtype, like.device)
        return chunk[skipped : skipped + count]

    def windows(self, rows: int, dtype: torch.dtype, first_check: int) -> Iterator[Window]:
        """All iterations, `rows` at a time, with the checks that the loop would make."""
        make = _shared_window if self.shared else _window
        for first in range(0, self.settings.max_iter + 1, rows):
            yield make(self, first, rows, dtype, max(first, first_check))


def _table(steps: Steps, first: int, count: int, dtype: torch.dtype, on: torch.device) -> Tensor:
    end = first + count + 1
    total = torch.arange(max(first, 1), end, device=on)
    step = steps.rule.step(total, steps._age(total, end).to(dtype), steps.penalty, 0.0)
    ones = torch.ones_like(total, dtype=dtype)
    beta, gamma = ones * step.beta, ones * step.gamma
    stretch = ones if step.relaxation is None else ones * step.relaxation
    zero = 0 * ones[0]
    one = ones[0]
    columns: tuple[Tensor, ...]
    start: tuple[Tensor, ...]
    if steps.method == "chains":
        columns, start = (beta, stretch, gamma / (stretch * beta)), (zero, zero, zero)
    else:
        inverse, following = ones / (1 + step.metrics[-1].identity), beta.roll(-1)
        move = stretch * inverse
        hold, push = following - beta + gamma, following * move + gamma * inverse
        columns = Row(move, hold, push, gamma / beta, following, inverse, stretch, gamma)
        jump = one if steps.starts_from_flow else zero
        start = Row(jump, beta[0], jump * beta[0], one, beta[0], jump, jump, zero)
        if steps.method == "fft":
            columns, start = (*columns, inverse * step.metrics[-1].gram), (*start, zero)
    rows = torch.stack(columns, -1)[:-1]
    return rows if first else torch.cat([torch.stack(start)[None], rows])


def _window(steps: Steps, first: int, rows: int, dtype: torch.dtype, first_check: int) -> Window:
    end = min(first + rows, steps.settings.max_iter + 1)
    stops = [s for s in itertools.takewhile(lambda s: s < end, steps.stops()) if s >= first_check]
    table = steps.table(first, end - first, torch.empty(0, dtype=dtype, device="cpu"))
    return Window(table.numpy(force=True), first, np.array(stops, np.int64))


_shared_window = functools.lru_cache(KEPT)(_window)
_shared_table = functools.lru_cache(KEPT)(torch.inference_mode(False)(_table))


@functools.lru_cache(KEPT)
@torch.inference_mode(False)
def _shared_steps(key: tuple[Geometry, Shape, str, Settings], *attributes: object) -> Steps:
    """The schedule's `attributes` are part of the key, since the user may change them."""
    steps = Steps(*key)
    steps.shared = True
    return steps


@functools.lru_cache(KEPT)
@torch.inference_mode(False)
def _shared_factors(dtype: torch.dtype, *rows: tuple[float, ...]) -> Tensor:
    return torch.tensor(rows, dtype=dtype, device="cpu")


def as_key(settings: Settings) -> Settings | None:
    """Equal learned factors become one tensor. None while something trains or traces them."""
    if (factors := settings.factors) is None:
        return settings
    if factors.requires_grad or has_tangent(factors) or not (factors.is_cpu and is_plain(factors)):
        return None
    return settings._replace(factors=_shared_factors(factors.dtype, *map(tuple, factors.tolist())))


def steps_for(geometry: Geometry, shape: Shape, method: str, settings: Settings) -> Steps:
    if not (is_plain() and (key := as_key(settings))):
        return Steps(geometry, shape, method, settings)
    shape = tuple([min(size, 2) for size in shape])  # ‖D‖ only asks which axes have differences
    attributes = () if settings.schedule is None else vars(settings.schedule).values()
    return _shared_steps((geometry, shape, method, key), *attributes)
