"""The step sizes of a TV solve. They do not depend on the data, so calls share them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base.host import is_plain
from ..._base.structure import KEPT
from ..._base.tangents import has_tangent
from ..._methods.settings import Settings
from ...schedules import Accelerated
from ...schedules._binding import bind
from ...schedules._relaxed import SETTLING_FROM, USUAL_STRETCH, Settling, Stretch, next_square
from ...schedules._rule import Facts, Schedule
from ..problem.geometry import Geometry

# The first restart period and the ratio of successive ones. Polyhedral problems converge linearly
# when restarted often; with curved balls a restart costs more than it gains until very late.
_POLYHEDRAL_RESTARTS = (160, 1.5)
_CURVED_RESTARTS = (4000, 2.0)
# Default schedules by method. TV is scale-free in β, and the growth of "linearized" was within a
# tenth of the best for weights from 0.02 to 0.5.
_DEFAULTS = {
    "linearized": Accelerated(Q=0.38, restart="adaptive"),
    "fft": Accelerated(),
    "prox": Accelerated(Q=0.4, restart=None),
}
# With Euclidean norms, where only the limit counts: these took the fewest iterations on photos.
_CURVED_DEFAULTS = {
    "auto": Accelerated(Q=0.5, restart="adaptive"),
    "tangent": Accelerated(Q=0.18, restart="adaptive"),
}
_HEAD_START = 9  # iterations skipped after a good start, which their long steps would undo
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

Shape = tuple[int, ...]


class _BlockFacts(NamedTuple):
    """What a schedule asks about y or x: ‖A‖² of its operator, and the curvature of its terms."""

    squared_norm: float
    modulus: float
    smooth_modulus: float = 0.0
    lipschitz: float = 0.0


class Row(NamedTuple):
    """The coefficients of one iteration of the stencil, whose formulas are in `iteration`."""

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
    """The user's schedule if it suits the method, or else the method's default."""
    if given is not None:
        if given.P:
            raise ValueError("P of the schedule must be left out in TVDenoise, which eliminates y")
        if given.Q is not None and method == "chains":
            raise ValueError(
                'Q of the schedule must be left out with method="chains", which is exact'
            )
        return given
    if method == "chains":
        return Accelerated(gamma=_CHAIN_GROWTH[geometry.ndim], restart="adaptive")
    defaults = _DEFAULTS | _CURVED_DEFAULTS if geometry.group_dims else _DEFAULTS
    return defaults.get(method, _DEFAULTS["linearized"])


class Steps:
    """The steps of one method under one schedule, and the iterations that checks follow.

    Besides "chains", "fft" and "linearized", a solve may ask for these:

    - "auto" and "tangent": "linearized", tuned for the limit of the forward or the backward pass;
    - "prox": "linearized", starting at the x which its flow implies;
    - "resumed": "chains", from near a solution.

    Attributes:
        method: One of the first three.
        shared: Whether it is cached, and so its tables may be.
    """

    shared = False

    def __init__(self, geometry: Geometry, shape: Shape, method: str, settings: Settings) -> None:
        self.geometry, self.settings, self.starts_from_flow = geometry, settings, method == "prox"
        self.head_start = _HEAD_START if method in ("prox", "resumed") else 0
        method = "chains" if method == "resumed" else method
        schedule = _schedule(method, settings.schedule, geometry)
        stretch = _SHORT_STRETCH if method in ("chains", "prox") else USUAL_STRETCH
        if isinstance(schedule, Accelerated) and schedule.Q is not None:
            method = "linearized"
        like = torch.empty(shape, device="meta")
        norm = geometry.difference().torchpd_squared_norm(like, 0) or 1.0
        if method == "chains":  # each axis but the first has a copy of x
            norm = max(geometry.ndim - 1, 1)
        blocks, linearized = (_BlockFacts(1.0, 0.0), _BlockFacts(norm, 1.0)), method == "linearized"
        # Default steps are over-relaxed. Those of a converging stencil pause that now and then.
        relaxes = settings.schedule is None and method != "fft"
        self.settles = relaxes and linearized and settings.converges
        facts, relaxes = Facts("LADMM", blocks, (False, linearized)), relaxes and not self.settles
        rule = bind(
            schedule, settings.factors, facts, may_sync=False, over_relax=relaxes, stretch=stretch
        )
        self.rule, self.method = Settling(rule) if self.settles else rule, method
        self.penalty = rule.penalty or _PENALTIES[method] / norm

    def ages(self, total: Tensor, last: int) -> Tensor:
        """For iteration numbers up to `last`, their numbers since the latest restart."""
        if isinstance(restart := self.rule.restart, int):
            return (total - 1) % restart + 1
        of_stencil = _CURVED_RESTARTS if self.geometry.group_dims else _POLYHEDRAL_RESTARTS
        period, growth = _CHAIN_RESTARTS if self.method == "chains" else of_stencil
        age, boundary = total + self.head_start, period
        while restart and boundary < last:
            age = age - (total > boundary) * period
            period = int(period * growth)
            boundary += period
        return age

    def next_check(self, done: int) -> int:
        """The iteration after which to check next."""
        if self.method == "chains":
            spacing = _CHAIN_SPACING * (2 if done + self.head_start < _EARLY_CHAINS else 1)
            return done + max(spacing, math.isqrt(done) // 2)
        if self.settles and done >= SETTLING_FROM:  # the pauses end at the squares
            return next_square(done + 1)
        return done + max(_CHECK_SPACING, 2 * math.isqrt(done))

    def stops(self) -> Iterator[int]:
        """The iterations after which the loop would check. Unrolling never stops at the start."""
        settings = self.settings
        check = self.next_check(0) if settings.unrolled else 0
        while settings.tol and check < settings.max_iter:
            yield check
            check = self.next_check(check)
        yield settings.max_iter

    def table(self, first: int, count: int, like: Tensor) -> Tensor:
        """One `Row` per iteration from `first` on, or for chains β, the stretch and ρ."""
        # Only on the CPU: a CUDA graph would keep reading a table that the cache has dropped.
        if self.shared and like.is_cpu and first + count <= TABLE_CHUNK:
            return _shared_table(self, 0, TABLE_CHUNK, like.dtype, like.device)[
                first : first + count
            ]
        return _table(self, first, count, like.dtype, like.device)

    def windows(self, rows: int, dtype: torch.dtype, first_check: int) -> Iterator[Window]:
        """All iterations, `rows` at a time, with the checks that the loop would make."""
        make = _shared_window if self.shared else _window
        for first in range(0, self.settings.max_iter + 1, rows):
            yield make(self, first, rows, dtype, max(first, first_check))


def _table(steps: Steps, first: int, count: int, dtype: torch.dtype, on: torch.device) -> Tensor:
    """Computes `Steps.table`. Row 0 is no iteration: it makes the flow that goes with the start."""
    end = first + count + 1  # a row also needs the penalty of the next one
    total = torch.arange(max(first, 1), end, device=on)
    step = steps.rule.step(total, steps.ages(total, end).to(dtype), steps.penalty, 0.0)
    ones = torch.ones_like(total, dtype=dtype)
    beta, gamma = ones * step.beta, ones * step.gamma
    stretch = ones if step.relaxation is None else ones * step.relaxation
    one, zero = ones[0], 0 * ones[0]
    columns: tuple[Tensor, ...]
    start: tuple[Tensor, ...]
    if steps.method == "chains":
        columns, start = (beta, stretch, gamma / (stretch * beta)), (zero, zero, zero)
    else:
        metric, following = step.metrics[-1], beta.roll(-1)
        move = stretch * (inverse := ones / (1 + metric.identity))
        hold, push = following - beta + gamma, following * move + gamma * inverse
        columns = Row(move, hold, push, gamma / beta, following, inverse, stretch, gamma)
        jump = one if steps.starts_from_flow else zero  # to the x that the flow implies
        start = Row(jump, beta[0], jump * beta[0], one, beta[0], jump, jump, zero)
        if metric.gram is not None:  # the exact update of x also needs the factor of DᵀD
            columns, start = (*columns, inverse * metric.gram), (*start, zero)
    rows = torch.stack(columns, -1)[:-1]
    return rows if first else torch.cat([torch.stack(start)[None], rows])


def _window(steps: Steps, first: int, rows: int, dtype: torch.dtype, first_check: int) -> Window:
    """Up to `rows` iterations from `first` on, with their checks from `first_check` on."""
    end = min(first + rows, steps.settings.max_iter + 1)
    stops = [s for s in itertools.takewhile(lambda s: s < end, steps.stops()) if s >= first_check]
    table = steps.table(first, end - first, torch.empty(0, dtype=dtype, device="cpu"))
    return Window(table.numpy(force=True), first, np.array(stops, np.int64))


_shared_window = functools.lru_cache(KEPT)(_window)
_shared_table = functools.lru_cache(KEPT)(torch.inference_mode(False)(_table))


@functools.lru_cache(KEPT)
@torch.inference_mode(False)
def _shared_steps(key: tuple[Geometry, Shape, str, Settings], *attributes: object) -> Steps:
    """Cached `Steps`. The schedule's `attributes` are in the key, since a user may change them."""
    steps = Steps(*key)
    steps.shared = True
    return steps


@functools.lru_cache(KEPT)
@torch.inference_mode(False)
def _shared_factors(dtype: torch.dtype, *rows: tuple[float, ...]) -> Tensor:
    """One tensor for equal learned factors, since caches compare tensors by identity."""
    return torch.tensor(rows, dtype=dtype, device="cpu")


def as_key(settings: Settings) -> Settings | None:
    """The settings as a cache's key; None while something trains or traces learned factors."""
    if (factors := settings.factors) is None:
        return settings
    if factors.requires_grad or has_tangent(factors) or not (factors.is_cpu and is_plain(factors)):
        return None
    return settings._replace(factors=_shared_factors(factors.dtype, *map(tuple, factors.tolist())))


def steps_for(geometry: Geometry, shape: Shape, method: str, settings: Settings) -> Steps:
    """The steps for signals of this shape, from the cache unless something watches the call."""
    if not (is_plain() and (key := as_key(settings))):
        return Steps(geometry, shape, method, settings)
    shape = tuple([min(size, 2) for size in shape])  # ‖D‖ only asks which axes have differences
    attributes = () if settings.schedule is None else vars(settings.schedule).values()
    return _shared_steps((geometry, shape, method, key), *attributes)
