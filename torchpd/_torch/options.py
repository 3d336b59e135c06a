"""The keyword options that every layer takes."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from .._base import arguments
from .._methods.loop import Budget
from ..schedules import Accelerated, Constant, Learned
from ..schedules._rule import Schedule


class Keywords(TypedDict, total=False):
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


class Settings(NamedTuple):
    """The options with every default filled in, as plain values that can cross a custom op."""

    tol: float
    max_iter: int
    unrolled: bool
    checkpoint: bool
    backward_tol: float
    backward_max_iter: int
    on_failure: str
    fused: bool

    @property
    def budget(self) -> Budget:
        return Budget(self.tol, self.max_iter, self.unrolled, self.checkpoint)


class Options(NamedTuple):
    tol: float | None = None
    max_iter: int | None = None
    backward: str = "implicit"
    backward_tol: float | None = None
    backward_max_iter: int | None = None
    checkpoint: bool = True
    schedule: Accelerated | Constant | Learned | None = None
    on_failure: str = "warn"
    backend: str = "auto"

    def settings(self, defaults: Defaults, dtype: torch.dtype) -> Settings:
        wide = int(dtype == torch.float64)
        tol = defaults.tol[wide] if self.tol is None else float(self.tol)
        max_iter = self.max_iter
        if max_iter is None:
            fixed = tol == 0 and isinstance(self.schedule, Learned)
            max_iter = self.schedule.steps if fixed else defaults.max_iter  # type: ignore
        backward_tol = self.backward_tol
        if backward_tol is None:
            # The gradient is only as good as the solution, so its tolerance follows `tol`.
            looser = tol / defaults.tol[wide]
            backward_tol = defaults.backward_tol[wide] * min(looser, looser**0.5, 10.0)
            backward_tol = tol and max(backward_tol, (1e-4, 1e-9)[wide])
        backward_max_iter = self.backward_max_iter
        if backward_max_iter is None:
            backward_max_iter = max(max_iter, defaults.max_iter) if backward_tol else max_iter
        return Settings(
            tol,
            int(max_iter),
            self.backward == "unrolled",
            self.checkpoint,
            float(backward_tol),
            int(backward_max_iter),
            self.on_failure,
            self.backend == "auto",
        )

    def fixed_schedule(self) -> Schedule | None:
        return self.schedule if isinstance(self.schedule, Schedule) else None

    def schedule_code(self, layer: str) -> str:
        schedule = self.fixed_schedule()
        if schedule is None:
            return ""
        if schedule._code is None:
            raise ValueError(f"P and Q of the schedule must be numbers in {layer}, got a matrix")
        return schedule._code

    def learned_factors(self, like: Tensor) -> Tensor | None:
        return self.schedule._factors(like) if isinstance(self.schedule, Learned) else None


def checked_options(given: Mapping[str, Any], own: tuple[str, ...] = ()) -> Options:
    """`own` lists the caller's other keywords, to suggest for a misspelt one."""
    for name in given:
        if name not in Options._fields:
            known = (*own, *Options._fields)
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the options are {', '.join(known)}"
            raise TypeError(f"unknown option {name!r}; {hint}")
    options = Options(**given)
    for name, value in (("tol", options.tol), ("backward_tol", options.backward_tol)):
        if value is not None:
            arguments.number(name, value)
    for name, cap in (
        ("max_iter", options.max_iter),
        ("backward_max_iter", options.backward_max_iter),
    ):
        if cap is not None:
            arguments.count(name, cap)
    arguments.choice("backward", options.backward, ("implicit", "unrolled"))
    arguments.choice("on_failure", options.on_failure, ("warn", "raise", "ignore"))
    arguments.choice("backend", options.backend, ("auto", "torch"))
    arguments.flag("checkpoint", options.checkpoint)
    if options.schedule is not None and not isinstance(options.schedule, (Schedule, Learned)):
        raise TypeError(
            "schedule must be an instance of torchpd.schedules.Accelerated, Constant or Learned, "
            f"got {arguments.describe(options.schedule)}"
        )
    if options.tol == 0 and options.max_iter is None and not isinstance(options.schedule, Learned):
        raise ValueError("tol=0 runs exactly max_iter iterations, so max_iter must be given")
    return options
