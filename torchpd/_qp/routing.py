"""Choosing between the CPU kernel and the route in torch by the estimated time of both passes.

A problem on another device pays for its copies to the kernel.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from .._base.host import has_storage
from .._methods.settings import Settings
from .cones.product import decode
from .in_torch.linear import Schur
from .sparse.listed import Listed
from .sparse.pattern import PATTERNS_KEPT, Places, ordering, step_cost
from .sparse.slots import LANES
from .sparse.trial import works


class Sizes(NamedTuple):
    batch: torch.Size
    matrices: torch.Size  # the batch shape of Q and C together
    variables: int
    rows: int  # of K
    duals: int  # that the layer returns


# Nanoseconds, fitted on the core that `step_cost` was.
_PER_CALL = 3e5  # around a solve by either route
_TORCH_SET_UP, _TORCH_STEP = 1.2e7, 1.8e6  # torch's overhead, whatever the size; cones double it
_GMRES_OVERHEAD = 150 * _TORCH_STEP  # of a solve with a large cone
_PER_PRODUCT, _PER_VECTOR_ENTRY = 0.06, 350.0
_PER_MATRIX_ENTRY, _PER_PROBLEM_ENTRY = 50.0, 6.0  # a pass over a shared matrix, or a problem's own
# Of a GPU: the waits of copying a solve, and its arithmetic in cores. They are guesses, which on an
# H100 with 16 cores picked a route within 15% of the quicker one.
_TRANSFER, _GPU_CORES = 7.5e5, 40
_USUAL_STEPS, _STEPS_IF_CURVED, _STEPS_IN_CONES = 12, 8, 20
_LARGEST_ORDER = 24  # a larger semidefinite cone's dense block costs more than its projections
_ALL_LANES = 3.3  # what all lanes of the kernel cost, in problems solved alone


def _is_host(device: torch.device) -> bool:
    return device.type == "cpu"


def has_large_cone(code: str) -> bool:
    """Whether a semidefinite cone is so large that the kernel is out of the question."""
    return max(decode(code).semidefinite, default=0) > _LARGEST_ORDER


def _torch_cost(sizes: Sizes, capped: bool, curved: bool, on_host: bool, cones: bool) -> float:
    """Nanoseconds of the route in torch with dense matrices. `curved` says Q may be definite."""
    batch, matrices, n, rows, duals = sizes
    side, other = sorted((n, duals)) if capped else (n, n + rows)
    vectors = (n + rows) * _PER_VECTOR_ENTRY
    # With a factor of Q to reuse, polishing alone mostly ends the solve.
    steps = 0 if curved and not cones and Schur.suits(n, rows) else _USUAL_STEPS * (1 + capped)
    step = vectors + side * other * (side * _PER_PRODUCT + _PER_PROBLEM_ENTRY)
    work = batch.numel() * (vectors + steps * step)
    if not capped:
        shared = matrices.numel() * (_PER_MATRIX_ENTRY + n * _PER_PRODUCT / 2)
        work += (n + rows) ** 2 * (shared + batch.numel() * _PER_PROBLEM_ENTRY)
    overhead = (_TORCH_SET_UP + _TORCH_STEP * steps) * (1 + cones)
    return overhead + (work if on_host else work / _GPU_CORES)


def _copy_cost(sizes: Sizes, entries_per_matrix: float) -> float:
    """Nanoseconds to take a device's problems to the kernel, and their solutions and gradients."""
    vectors = 3 * sizes.batch.numel() * (sizes.variables + sizes.rows)
    return _TRANSFER + _PER_PROBLEM_ENTRY * (sizes.matrices.numel() * entries_per_matrix + vectors)


def _may_copy(sizes: Sizes, capped: bool) -> bool:
    """Whether a device's dense matrices cost little to copy, as seeing their pattern needs."""
    entries = sizes.variables * (sizes.duals if capped else sizes.variables + sizes.rows)
    return 4 * _copy_cost(sizes, entries) <= _torch_cost(sizes, capped, True, False, False)


def _turns(count: int) -> tuple[float, int]:
    """What a batch costs in the kernel, in problems solved alone, and the width that gives that."""
    per_thread = math.ceil(count / torch.get_num_threads())
    return min((per_thread, 1), (math.ceil(per_thread / LANES) * _ALL_LANES, LANES))


def _least_step(entries: float, nodes: int, rows: int) -> float:
    """Nanoseconds of a step under the best ordering. This spares dense matrices their analysis."""
    return step_cost(entries**2 / (2 * nodes), 2 * entries, rows)


def _costs(
    places: Places, sizes: Sizes, capped: bool, turns: float, on_host: bool, budget: float
) -> tuple[float, float]:
    """Nanoseconds of the kernel and of the route in torch.

    The first is infinite once a lower bound of it exceeds the second, or the `budget`.
    """
    n, in_Q = sizes.variables, np.frombuffer(places.of_Q, np.int64)
    of_Q, of_C = len(in_Q), len(places.of_C) // in_Q.itemsize
    if has_large_cone(places.cones):  # a thousand steps of GMRES, of 30 operations each
        entries = sizes.batch.numel() * (of_Q + of_C + sizes.rows)
        return math.inf, _GMRES_OVERHEAD + 30_000 * entries
    curved = not capped and int(np.count_nonzero(in_Q % (n + 1) == 0)) == n
    in_torch = _torch_cost(sizes, capped, curved, on_host, bool(places.cones))
    steps = turns * (
        _STEPS_IN_CONES if places.cones else _STEPS_IF_CURVED if curved else _USUAL_STEPS
    )
    copies, budget = 0 if on_host else _copy_cost(sizes, of_Q + of_C), min(in_torch, budget)
    if copies + steps * _least_step(of_Q / 2 + of_C, n + places.c_rows, n + sizes.rows) > budget:
        return math.inf, in_torch
    products, analysed = ordering(places)
    if steps * step_cost(products, 0, 0) > budget:
        return math.inf, in_torch
    return copies + steps * analysed().step_cost, in_torch


@functools.lru_cache(PATTERNS_KEPT)
def _is_cheaper(places: Places, sizes: Sizes, capped: bool, turns: float, on_host: bool) -> bool:
    """Whether the kernel should take less time than the route in torch."""
    kernel, in_torch = _costs(places, sizes, capped, turns, on_host, math.inf)
    return kernel <= in_torch


def least_cost(
    batch: torch.Size, entries: int, height: int, width: int, device: torch.device, fill: float
) -> float:
    """About the fewest nanoseconds that a program takes, if one of its matrices is like this.

    `fill` counts products that its factor is known to take.
    """
    nodes = max(height + width, 1)
    step = (_least_step(entries, nodes, nodes) + step_cost(fill, 0, 0)) * _turns(batch.numel())[0]
    # With a factor of Q to reuse, the route in torch may only have to pass over the data.
    per_entry = _PER_MATRIX_ENTRY + width * _PER_PRODUCT / 2
    dense = (width + min(height, width)) ** 2 * per_entry + entries * _PER_PROBLEM_ENTRY
    return _PER_CALL + min(_USUAL_STEPS * step, (dense + _TORCH_SET_UP) * _is_host(device))


def solve_cost(solver: Any, data: Any, budget: float) -> tuple[float, bool]:
    """Estimated nanoseconds of a sparse solver's cheaper route, and whether that is the kernel.

    Beyond the budget they may be too high.
    """
    sizes, on_host = solver.sizes(data), _is_host(data.c.device)
    places, (turns, _) = (
        solver.listed(data if on_host else solver.first(data)).places,
        _turns(sizes.batch.numel()),
    )
    try:
        kernel, in_torch = _costs(places, sizes, False, turns, on_host, budget)
    except MemoryError:  # the factor would not fit
        return math.inf, False
    return _PER_CALL + min(kernel, in_torch), kernel <= in_torch


def is_eligible(settings: Settings) -> bool:
    """Whether the options allow the kernel, which only gives converged answers."""
    return settings.fused and settings.may_reroute


def with_width(problem: Listed, count: int, backward: bool, central: bool) -> Listed | None:
    """The problem with the kernel's width for `count` of them; None if that variant fails here."""
    width = _turns(count)[1]
    variant = problem.cap is not None, backward, bool(problem.places.cones), central
    return problem._replace(width=width) if works(width, *variant) else None


def kernel_route(
    solver: Any, data: Any, sizes: Sizes, settings: Settings, backward: bool = False
) -> Listed | None:
    """A `PiecewiseSolver`'s problem as the kernel takes it, or None for the route in torch."""
    if not (is_eligible(settings) and has_storage(data[0])):
        return None
    device, capped, count = data[0].device, solver.is_diagonal, sizes.batch.numel()
    on_host, central = _is_host(device), backward and data.smoothing > 0
    is_sampled = solver.is_sparse and not on_host  # one problem shows the pattern of all
    if not (on_host or is_sampled or _may_copy(sizes, capped)):
        return None
    problem = solver.listed(solver.first(data) if is_sampled else data)
    # The estimate for torch leaves out the many steps that it takes to reach the central path.
    is_forced = central and on_host and not has_large_cone(data.cones)
    if not (is_forced or _is_cheaper(problem.places, sizes, capped, _turns(count)[0], on_host)):
        return None
    problem = solver.listed(data) if is_sampled else problem
    problem = problem._replace(device=device, is_scaled=solver.is_scaled, data_eps=data.data_eps)
    return with_width(problem, count, backward, central)
