"""The keyword options that every layer takes: their checks, and their way into `Settings`."""

from __future__ import annotations

import difflib
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypedDict, cast

import torch
from torch import Tensor

from .._base import arguments
from .._base.structure import KEPT
from .._methods.settings import Settings
from ..schedules import Accelerated, Constant, Learned
from ..schedules._rule import Schedule

Check = Callable[[str, object], object]  # of a named value; returns the value to keep

_LEAST_BACKWARD_TOL = (1e-4, 1e-9)  # in float32 and float64, rounding allows no less
_MOST_LOOSENING = 10.0  # of the backward tolerance, however loose `tol` is


class Options(TypedDict, total=False):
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
    return lambda name, value: None if value is None else check(name, value)


def one_of(*allowed: object) -> Check:
    return functools.partial(arguments.choice, allowed=allowed)


def _schedule(name: str, value: object) -> object:
    if not isinstance(value, (Schedule, Learned)):
        raise TypeError(
            f"{name} must be an instance of torchpd.schedules.Accelerated, Constant or Learned, "
            f"got {arguments.describe(value)}"
        )
    return value


OPTIONS: dict[str, tuple[object, Check]] = {
    "tol": (None, optional(arguments.number)),
    "max_iter": (None, optional(arguments.count)),
    "backward": ("implicit", one_of("implicit", "unrolled")),
    "backward_tol": (None, optional(arguments.number)),
    "backward_max_iter": (None, optional(arguments.count)),
    "checkpoint": (True, arguments.flag),
    "schedule": (None, optional(_schedule)),
    "on_failure": ("warn", one_of("warn", "raise", "ignore")),
    "backend": ("auto", one_of("auto", "torch")),
}


def checked_options(given: Mapping[str, object], own: tuple[str, ...] = ()) -> Options:
    """All of them. `own` lists the caller's other keywords, to suggest for a misspelt one."""
    for name in given:
        if name not in OPTIONS:
            known = (*own, *OPTIONS)
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}; {hint}")
    found = {name: default for name, (default, _) in OPTIONS.items()}
    for name, value in given.items():
        OPTIONS[name][1](name, value)
        found[name] = value
    options = cast(Options, found)
    _iteration_cap(options, 1)
    return options


def _iteration_cap(options: Options, default: int) -> int:
    if options["max_iter"] is not None:
        return int(options["max_iter"])
    if options["tol"] != 0:
        return default
    if not isinstance(options["schedule"], Learned):
        raise ValueError("tol=0 runs exactly max_iter iterations, so max_iter must be given")
    return options["schedule"].steps


def resolved(options: Options, defaults: Defaults, dtype: torch.dtype, like: Tensor) -> Settings:
    """For data that came in `dtype`, to be solved on tensors like `like`."""
    if options["schedule"] is None and not torch.compiler.is_compiling():
        return _kept_settings(defaults, dtype, *options.values())
    return _settings(options, defaults, dtype, like)


@functools.lru_cache(KEPT)
def _kept_settings(defaults: Defaults, dtype: torch.dtype, *values: object) -> Settings:
    return _settings(cast(Options, dict(zip(OPTIONS, values, strict=True))), defaults, dtype, None)


def _settings(options: Options, defaults: Defaults, dtype: torch.dtype, like: Any) -> Settings:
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
