"""The keyword options that every layer takes: their checks, and their way into `Settings`."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypedDict, cast

import torch
from torch import Tensor

from .._base import arguments
from .._methods.settings import Settings
from ..schedules import Accelerated, Constant, Learned
from ..schedules._rule import Schedule

Check = Callable[[str, object], object]  # of a named value; returns the value to keep

_LEAST_BACKWARD_TOL = (1e-4, 1e-9)  # in float32 and float64, rounding allows no less
_MOST_LOOSENING = 10.0  # of the backward tolerance, however loose `tol` is


class Options(TypedDict, total=False):
    """The keywords that every layer takes, as the user gave them."""

    tol: float | None
    max_iter: int | None
    backward: str
    backward_tol: float | None
    backward_max_iter: int | None
    checkpoint: bool
    schedule: Accelerated | Constant | Learned | None
    on_failure: str
    backend: str


class Defaults(NamedTuple):
    """A layer's tolerances as (float32, float64), and its iteration cap."""

    tol: tuple[float, float]
    backward_tol: tuple[float, float]
    max_iter: int


def optional(check: Check) -> Check:
    """The same check, which also lets None pass."""
    return lambda name, value: None if value is None else check(name, value)


def one_of(*allowed: object) -> Check:
    """A check that the value is among these."""
    return functools.partial(arguments.choice, allowed=allowed)


def _schedule(name: str, value: object) -> object:
    """A check that the value is a schedule."""
    if not isinstance(value, (Schedule, Learned)):
        raise TypeError(
            f"{name} must be an instance of torchpd.schedules.Accelerated, Constant or Learned, "
            f"got {arguments.describe(value)}"
        )
    return value


OPTIONS: dict[str, Check] = {
    "tol": optional(arguments.number),
    "max_iter": optional(arguments.count),
    "backward": one_of("implicit", "unrolled"),
    "backward_tol": optional(arguments.number),
    "backward_max_iter": optional(arguments.count),
    "checkpoint": arguments.flag,
    "schedule": optional(_schedule),
    "on_failure": one_of("warn", "raise", "ignore"),
    "backend": one_of("auto", "torch"),
}
DEFAULT_OPTIONS: dict[str, object] = dict.fromkeys(OPTIONS)  # None leaves the choice to the layer
DEFAULT_OPTIONS.update(backward="implicit", checkpoint=True, on_failure="warn", backend="auto")


def checked_options(given: Mapping[str, object], own: tuple[str, ...] = ()) -> Options:
    """The given options, checked, and the defaults of the others.

    `own` lists the caller's other keywords, to suggest for a misspelt one.
    """
    for name, value in given.items():
        if name not in OPTIONS:
            known = (*own, *OPTIONS)
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}; {hint}")
        OPTIONS[name](name, value)
    options = cast(Options, {**DEFAULT_OPTIONS, **given})
    _iteration_cap(options, 1)  # refuses tol=0 without a count
    return options


def _iteration_cap(options: Options, default: int) -> int:
    """`max_iter`, or else `default`; under `tol=0`, the length of a learned schedule."""
    if options["max_iter"] is not None:
        return int(options["max_iter"])
    if options["tol"] != 0:
        return default
    if not isinstance(options["schedule"], Learned):
        raise ValueError("tol=0 runs exactly max_iter iterations, so max_iter must be given")
    return options["schedule"].steps


def resolved(options: Options, defaults: Defaults, dtype: torch.dtype, like: Tensor) -> Settings:
    """The options with the layer's defaults for data in `dtype`. Learned factors follow `like`."""
    wide, schedule = int(dtype == torch.float64), options["schedule"]
    tol = defaults.tol[wide] if options["tol"] is None else float(options["tol"])
    max_iter = _iteration_cap(options, defaults.max_iter)
    backward_tol, backward_max_iter = options["backward_tol"], options["backward_max_iter"]
    if backward_tol is None:  # the gradient is only as good as the solution, so this follows `tol`
        looser = tol / defaults.tol[wide]
        backward_tol = defaults.backward_tol[wide] * min(looser, looser**0.5, _MOST_LOOSENING)
        backward_tol = tol and max(backward_tol, _LEAST_BACKWARD_TOL[wide])
    if backward_max_iter is None:
        backward_max_iter = max(max_iter, defaults.max_iter) if backward_tol else max_iter
    return Settings(
        tol,
        max_iter,
        options["backward"] == "unrolled",
        options["checkpoint"],
        float(backward_tol),
        int(backward_max_iter),
        options["on_failure"],
        options["backend"] == "auto",
        None if isinstance(schedule, Learned) else schedule,
        schedule.torchpd_factors(like) if isinstance(schedule, Learned) else None,
    )
