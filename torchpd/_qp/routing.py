"""Choosing between the dense and the sparse route by the estimated time of both passes.

The sparse route runs on the CPU, so a problem on another device pays for its copies.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from .._methods.settings import Settings
from .dense.linear import Schur
from .dense.route import is_staged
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
_SYNC, _PER_COPIED_ENTRY, _GPU_CORES = 3e4, 4.0, 20
_COPIES = 25  # tensors that go to the kernel and come back
_STEPS, _STEPS_IF_CURVED, _STEPS_IN_CONES = 12, 8, 20
_LAUNCHES = 1300  # of the dense route, beside its steps
_CALL = 3e5  # around the solve
_NEWTON_STEPS, _NEWTON_LAUNCHES, _NEWTON_SYNCS = 30, 600, 5  # of the cones' route in torch
_LANES_CACHED, _LANES_UNCACHED = 2.8, 4.0  # what all lanes cost, in problems solved alone
_CACHED_ENTRIES = 12_000


def _is_host(device: torch.device) -> bool:
    return device.type == "cpu"


def _dense_cost(sizes: Sizes, capped: bool, curved: bool, on_host: bool) -> float:
    """The launches and syncs are counted ones: of a call, and of an interior-point step."""
    n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
    side, other = sorted((n, sizes.duals)) if capped else (n, n + rows)
    vectors = count * (n + rows) * _PER_VECTOR_ENTRY
    step = vectors + count * side * other * (side * _PER_PRODUCT + _PER_PROBLEM_ENTRY)
    if capped:
        launches, syncs, work = 3000, 35, _STEPS * step
    else:
        per_entry = sizes.matrices.numel() * (_PER_MATRIX_ENTRY + n * _PER_PRODUCT / 2)
        work = vectors + (n + rows) ** 2 * (per_entry + count * _PER_PROBLEM_ENTRY)
        # Without a factor of Q to reuse, polishing alone seldom ends the solve.
        steps = 0 if curved and Schur.suits(n, rows) else _STEPS
        launches, syncs, work = _LAUNCHES + 300 * steps, 35 + 8 * steps, work + steps * step
    return launches * _LAUNCH + (work if on_host else syncs * _SYNC + work / _GPU_CORES)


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


def _sparse_cost(
    places: Places, sizes: Sizes, steps: int, threads: int, on_host: bool, budget: float
) -> float:
    """Infinite if it surely exceeds the budget."""
    n, count = sizes.variables, sizes.batch.numel()
    of_Q, of_C = (len(part) // 8 for part in (places.of_Q, places.of_C))
    copies = 0 if on_host else _copy_cost(sizes, of_Q + of_C)
    least = _least_step(of_Q / 2 + of_C, n + places.c_rows, n + sizes.rows, count, threads)
    if copies + steps * least > budget:
        return math.inf
    products, rest = ordering(places)
    if steps * step_cost(products, 0, 0) * _turns(count, None, threads)[1] > budget:
        return math.inf
    pattern = rest()
    return copies + steps * pattern.step_cost * _turns(count, pattern, threads)[1]


@functools.lru_cache(PATTERNS_KEPT)
def _is_cheaper(places: Places, sizes: Sizes, capped: bool, threads: int, on_host: bool) -> bool:
    """Whether the sparse route is."""
    curved = not capped and _is_curved(places)
    budget = _dense_cost(sizes, capped, curved, on_host)
    steps = _STEPS_IF_CURVED if curved else _STEPS
    return _sparse_cost(places, sizes, steps, threads, on_host, budget) <= budget


def least_cost(
    batch: torch.Size, entries: int, height: int, width: int, device: torch.device, fill: float
) -> float:
    """About the fewest nanoseconds that a program takes, if one of its matrices is like this.

    `fill` counts products that its factor is known to take.
    """
    nodes, count, threads = max(height + width, 1), batch.numel(), torch.get_num_threads()
    step = _least_step(entries, nodes, nodes, count, threads)
    step += step_cost(fill, 0, 0) * _turns(count, None, threads)[1]
    # With a factor of Q to reuse, the dense route may need no steps, and only passes over the data.
    per_entry = _PER_MATRIX_ENTRY + width * _PER_PRODUCT / 2
    dense = (width + min(height, width)) ** 2 * per_entry + entries * _PER_PROBLEM_ENTRY
    dense = dense + _LAUNCHES * _LAUNCH if _is_host(device) else 0.0
    return _CALL + min(_STEPS * step, dense)


def solve_cost(places: Places, sizes: Sizes, device: torch.device, budget: float) -> float:
    """Nanoseconds by the cheaper route. Beyond the budget, it may be too high."""
    threads = torch.get_num_threads()
    if places.cones:
        dense, steps = math.inf, _STEPS_IN_CONES
    else:
        curved = _is_curved(places)
        dense = _dense_cost(sizes, False, curved, on_host=True)
        steps = _STEPS_IF_CURVED if curved else _STEPS
    sparse = _sparse_cost(places, sizes, steps, threads, _is_host(device), min(dense, budget))
    return _CALL + min(dense, sparse)


def is_eligible(settings: Settings) -> bool:
    """Only a converged answer may come by the sparse route."""
    scheduled = settings.schedule is not None or settings.factors is not None
    return settings.fused and is_staged(settings) and not scheduled


def width_of(problem: Listed, count: int, backward: bool, central: bool = False) -> int:
    """How many problems the kernel takes at a time; zero if it does not work here."""
    width = _turns(count, analyse(problem.places), torch.get_num_threads())[0]
    conic = bool(problem.places.cones)
    return width if works(width, problem.cap is not None, backward, conic, central) else 0


def sparse_width(
    problem: Listed, sizes: Sizes, backward: bool = False, on_host: bool = True
) -> int:
    """Zero if the dense route is cheaper."""
    threads, capped = torch.get_num_threads(), problem.cap is not None
    cheaper = _is_cheaper(problem.places, sizes, capped, threads, on_host)
    return width_of(problem, sizes.batch.numel(), backward) if cheaper else 0


def curved_route(
    problem: Listed, sizes: Sizes, device: torch.device, backward: bool, central: bool
) -> tuple[Listed, int] | None:
    """As `sparse_route`, for cones or the central path. On the host the kernel always wins."""
    count, (n, rows) = sizes.batch.numel(), sizes[2:4]
    if not _is_host(device):
        problem, pattern = problem._replace(device=device), analyse(problem.places)
        kernel = _STEPS * pattern.step_cost * _turns(count, pattern, torch.get_num_threads())[1]
        work = count * n * (n + rows) * (n * _PER_PRODUCT + _PER_PROBLEM_ENTRY) / _GPU_CORES
        step = _NEWTON_LAUNCHES * _LAUNCH + _NEWTON_SYNCS * _SYNC + work
        if _NEWTON_STEPS * step < kernel + _copy_cost(sizes, pattern.entries):
            return None
    width = width_of(problem, count, backward, central)
    return (problem, width) if width else None


def sparse_route(
    listing: Callable[[], Listed],
    sizes: Sizes,
    device: torch.device,
    *,
    is_sparse: bool,
    capped: bool,
    backward: bool,
) -> tuple[Listed, int] | None:
    """The problem on the host and its width, or None for the dense route.

    `backward` is for a solve that left no dense factors.
    """
    # Sparse tensors are judged as if on the host: made dense, they might not fit on their device.
    on_host = is_sparse or _is_host(device)
    if not on_host:  # the pattern takes a copy to see, which must be a small loss if it is in vain
        entries = sizes.variables * (sizes.duals if capped else sizes.variables + sizes.rows)
        if 4 * _copy_cost(sizes, entries) > _dense_cost(sizes, capped, True, on_host=False):
            return None
    problem = listing() if _is_host(device) else listing()._replace(device=device)
    if backward and on_host:  # the dense estimate counts on those factors
        width = width_of(problem, sizes.batch.numel(), backward)
    else:
        width = sparse_width(problem, sizes, backward, on_host)
    return (problem, width) if width else None
