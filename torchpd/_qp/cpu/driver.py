"""Running the whole-solve kernel on a batch: its memory, its variants and its threads."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch

from ..._jit.compiling import kernel
from ..._jit.program import Layout, Run, program
from ..._jit.threads import run_in_turns
from ..sparse.pattern import Places, analyse, require_factor_memory
from ..sparse.route import LANES, step_cost
from .adjoint import backward
from .frame import PER_GROUP, PER_NODE, PER_ROW, PER_SIDE, PER_VARIABLE, CappedWork, Work
from .solving import forward

_TURN = 5e7  # nanoseconds in the kernel before Python may notice Ctrl-C
_WORTH_A_THREAD = 2e4  # nanoseconds per step


class Variant(NamedTuple):
    in_lanes: bool
    capped: bool
    backward: bool


def _code(*flags: bool) -> tuple[type[Work], int, Callable[[Work], None]]:
    variant = Variant(*flags)
    main = backward if variant.backward else forward
    return CappedWork if variant.capped else Work, LANES if variant.in_lanes else 1, main


_program = program(_code)


@kernel
def _run(table: np.ndarray, variant: tuple[bool | None, ...]) -> None:
    _program(table, variant)


@functools.lru_cache(analyse.cache_info().maxsize)
def _layout(places: Places, capped: bool) -> Layout[Work]:
    pattern = analyse(places)
    rows, nodes = len(pattern.arrays["row_origin"]), len(pattern.arrays["node"])
    sizes = {"entries": pattern.entries + 1, "factor": pattern.factor_entries}
    for names, size in (
        (PER_VARIABLE, places.variables),
        (PER_ROW, rows),
        (PER_SIDE, 2 * rows),
        (PER_NODE, nodes),
        (PER_GROUP, pattern.groups),
    ):
        sizes |= dict.fromkeys(names, size)
    sizes |= {"tally": 4 * pattern.groups} | ({} if capped else {"cap": 1})
    return Layout(Work, sizes, pattern.arrays)


def run(
    places: Places,
    variant: Variant,
    arrays: Mapping[str, np.ndarray],
    settings: np.ndarray,
    count: int,
) -> None:
    """Each of the `arrays` has a row per problem, or one for all."""
    pattern, layout = analyse(places), _layout(places, variant.capped)
    width, cost = LANES if variant.in_lanes else 1, step_cost(pattern)
    turns, flags = -(-count // width), tuple(flag or None for flag in variant)
    jobs = min(turns, torch.get_num_threads()) if turns * cost > _WORTH_A_THREAD else 1
    if (size := jobs * layout.bytes(width)) > 2**28:
        require_factor_memory(pattern.factor_entries, size)
    table = layout.attached({"settings": settings, **arrays})

    def solve(job: int) -> Iterator[None]:
        frame = Run(layout, table, width)
        first, end = (width * (turns * share // jobs) for share in (job, job + 1))
        frame["problems"], frame["first"], frame["end"], frame["loaded"] = count, first, end, 0
        while frame["first"] < end:
            frame["allowance"] = math.ceil(_TURN / (cost * width))
            _run(frame.table.reshape(-1), flags)
            frame.raise_faults()
            yield

    if jobs == 1:
        for _ in solve(0):
            pass
    else:
        run_in_turns(map(solve, range(jobs)))
