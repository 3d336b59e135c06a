"""Choosing between the CPU kernel and the route in torch by the estimated time of both passes.

A problem on another device pays for its copies to the kernel.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from .._methods.settings import Settings
from .cones.product import decode
from .in_torch.linear import Schur
from .in_torch.route import is_unscheduled
from .sparse.listed import Listed
from .sparse.pattern import PATTERNS_KEPT, Pattern, Places, analyse, ordering, step_cost
from .sparse.slots import LANES
from .sparse.trial import works


class Sizes(NamedTuple):
    batch: torch.Size
    matrices: torch.Size  # the batch shape of Q and C together
    variables: int
    rows: int  # of K
    duals: int


# Nanoseconds, fitted on the core that `step_cost` was. A launch is one operation of torch.
_LAUNCH, _PER_PRODUCT, _PER_VECTOR_ENTRY = 9e3, 0.06, 350.0
_PER_MATRIX_ENTRY, _PER_PROBLEM_ENTRY = 50.0, 6.0
# Assumed of a GPU, not measured: a sync, an entry copied and scanned, and its arithmetic in cores.
_SYNC, _PER_COPIED_ENTRY, _GPU_CORES = 3e4, 4.0, 40
_COPIES = 25  # tensors that go to the kernel and come back
_STEPS, _STEPS_IF_CURVED, _STEPS_IN_CONES = 12, 8, 20
_LAUNCHES, _LAUNCHES_PER_STEP = 1300, 200  # of the route in torch; cones double both
_CALL = 3e5  # around the solve
_LARGEST_ORDER = 24  # a larger semidefinite cone's dense block costs more than its projections
_LANES_CACHED, _LANES_UNCACHED = 2.8, 4.0  # what all lanes cost, in problems solved alone
_CACHED_ENTRIES = 12_000


def _is_host(device: torch.device) -> bool:
    return device.type == "cpu"


def _dense_cost(
    sizes: Sizes, capped: bool, curved: bool, on_host: bool, cones: bool = False
) -> float:
    """Of the route in torch with dense matrices."""
    n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
    side, other = sorted((n, sizes.duals)) if capped else (n, n + rows)
    vectors = count * (n + rows) * _PER_VECTOR_ENTRY
    step = vectors + count * side * other * (side * _PER_PRODUCT + _PER_PROBLEM_ENTRY)
    per_entry = sizes.matrices.numel() * (_PER_MATRIX_ENTRY + n * _PER_PRODUCT / 2)
    work = vectors + (not capped) * (n + rows) ** 2 * (per_entry + count * _PER_PROBLEM_ENTRY)
    # With a factor of Q to reuse, polishing alone mostly ends the solve.
    steps = 0 if curved and not cones and Schur.suits(n, rows) else _STEPS * (1 + capped)
    launches, work = (_LAUNCHES + _LAUNCHES_PER_STEP * steps) * (1 + cones), work + steps * step
    return launches * _LAUNCH + (work if on_host else (35 + 8 * steps) * _SYNC + work / _GPU_CORES)


def has_large_cone(code: str) -> bool:
    """Whether the kernel is out of the question."""
    return max(decode(code).semidefinite, default=0) > _LARGEST_ORDER


def _copy_cost(sizes: Sizes, entries_per_matrix: float) -> float:
    vectors = 4 * sizes.batch.numel() * (sizes.variables + sizes.rows)
    entries = 2 * sizes.matrices.numel() * entries_per_matrix + vectors  # once for each pass
    return _COPIES * _SYNC + _PER_COPIED_ENTRY * entries


def _turns(count: int, pattern: Pattern | None, threads: int) -> tuple[int, float]:
    """The cheaper width, and what a batch then costs in problems solved alone."""
    cached = pattern is None or pattern.entries + pattern.factor_entries <= _CACHED_ENTRIES
    dearer = _LANES_CACHED if cached else _LANES_UNCACHED
    alone, together = -(-count // threads), -(-count // (threads * LANES)) * dearer
    return (LANES, together) if together < alone else (1, alone)


def _least_step(entries: float, nodes: int, rows: int, count: int, threads: int) -> float:
    """No ordering does better than this, which spares large dense matrices their analysis."""
    return step_cost(entries**2 / (2 * nodes), 2 * entries, rows) * _turns(count, None, threads)[1]


@functools.lru_cache(PATTERNS_KEPT)
def _is_curved(places: Places) -> bool:
    n = places.variables
    return int(np.count_nonzero(np.frombuffer(places.of_Q, np.int64) % (n + 1) == 0)) == n


def _costs(
    places: Places, sizes: Sizes, capped: bool, threads: int, on_host: bool, budget: float
) -> tuple[float, float]:
    """Of the kernel and of the route in torch. The first is infinite if it surely is too high."""
    n, count = sizes.variables, sizes.batch.numel()
    of_Q, of_C = (len(part) // 8 for part in (places.of_Q, places.of_C))
    if has_large_cone(places.cones):  # a thousand steps of GMRES, of 30 operations each
        return math.inf, 30_000 * (_LAUNCH + count * (of_Q + of_C + sizes.rows))
    cones, curved = bool(places.cones), not capped and _is_curved(places)
    dense = _dense_cost(sizes, capped, curved, on_host, cones)
    steps = _STEPS_IN_CONES if cones else _STEPS_IF_CURVED if curved else _STEPS
    copies, budget = 0 if on_host else _copy_cost(sizes, of_Q + of_C), min(dense, budget)
    least = _least_step(of_Q / 2 + of_C, n + places.c_rows, n + sizes.rows, count, threads)
    if copies + steps * least > budget:
        return math.inf, dense
    products, rest = ordering(places)
    if steps * step_cost(products, 0, 0) * _turns(count, None, threads)[1] > budget:
        return math.inf, dense
    pattern = rest()
    return copies + steps * pattern.step_cost * _turns(count, pattern, threads)[1], dense


@functools.lru_cache(PATTERNS_KEPT)
def _is_cheaper(places: Places, sizes: Sizes, capped: bool, threads: int, on_host: bool) -> bool:
    """Whether the kernel is."""
    kernel, in_torch = _costs(places, sizes, capped, threads, on_host, math.inf)
    return kernel <= in_torch


def least_cost(
    batch: torch.Size, entries: int, height: int, width: int, device: torch.device, fill: float
) -> float:
    """About the fewest nanoseconds that a program takes, if one of its matrices is like this.

    `fill` counts products that its factor is known to take.
    """
    nodes, count, threads = max(height + width, 1), batch.numel(), torch.get_num_threads()
    step = _least_step(entries, nodes, nodes, count, threads)
    step += step_cost(fill, 0, 0) * _turns(count, None, threads)[1]
    # With a factor of Q to reuse, the route in torch may only have to pass over the data.
    per_entry = _PER_MATRIX_ENTRY + width * _PER_PRODUCT / 2
    dense = (width + min(height, width)) ** 2 * per_entry + entries * _PER_PROBLEM_ENTRY
    dense = dense + _LAUNCHES * _LAUNCH if _is_host(device) else 0.0
    return _CALL + min(_STEPS * step, dense)


def solve_cost(
    places: Places, sizes: Sizes, device: torch.device, budget: float
) -> tuple[float, bool]:
    """Nanoseconds by the cheaper route, and if that is the kernel. Valid within the budget."""
    kernel, dense = _costs(places, sizes, False, torch.get_num_threads(), _is_host(device), budget)
    return _CALL + min(kernel, dense), kernel <= dense


def is_eligible(settings: Settings) -> bool:
    """Only a converged answer may come by the kernel."""
    return settings.fused and is_unscheduled(settings)


def with_width(problem: Listed, count: int, backward: bool, central: bool) -> Listed | None:
    """None if the kernel does not work here."""
    width = _turns(count, analyse(problem.places), torch.get_num_threads())[0]
    kind = problem.cap is not None, backward, bool(problem.places.cones), central
    return problem._replace(width=width) if works(width, *kind) else None


def kernel_route(
    listing: Callable[[bool], Listed],
    sizes: Sizes,
    device: torch.device,
    *,
    is_sparse: bool,
    capped: bool,
    backward: bool,
    central: bool = False,
) -> Listed | None:
    """The problem on the host, or None for the route in torch.

    `listing(False)` gives only the first problem, which shows the pattern of sparse data.
    `backward` is for a solve that left no dense factors.
    """
    on_host = _is_host(device)
    if not (on_host or is_sparse):  # the pattern takes a copy to see, which must be a small loss
        entries = sizes.variables * (sizes.duals if capped else sizes.variables + sizes.rows)
        if 4 * _copy_cost(sizes, entries) > _dense_cost(sizes, capped, True, on_host=False):
            return None
    problem = listing(whole := on_host or not is_sparse)
    # On the host the dense estimate of a backward pass counts on those factors.
    is_forced = backward and on_host and not has_large_cone(problem.places.cones)
    if not (
        is_forced or _is_cheaper(problem.places, sizes, capped, torch.get_num_threads(), on_host)
    ):
        return None
    problem = (problem if whole else listing(True))._replace(device=device)
    return with_width(problem, sizes.batch.numel(), backward, central)
