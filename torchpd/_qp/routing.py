"""Choosing between the dense and the sparse route by their estimated cost."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import torch

from .._methods.settings import Settings
from .dense.linear import Schur
from .dense.route import is_staged
from .sparse.pattern import PATTERNS_KEPT, PER_ENTRY, PER_PRODUCT, Pattern, Places, analyse
from .sparse.problem import Listed
from .sparse.slots import LANES
from .sparse.trial import works


class Sizes(NamedTuple):
    batch: torch.Size
    matrices: torch.Size  # the batch shape of Q and C together
    variables: int
    rows: int  # of K
    duals: int


# Nanoseconds on the machine of `sparse.pattern`'s constants.
_DENSE_CALL, _DENSE_STEP = 30e6, 10e6
_PER_PRODUCT, _PER_MATRIX_ENTRY, _PER_PROBLEM_ENTRY = 0.1, 60.0, 10.0
_STEPS = 16
_LANES_CACHED, _LANES_UNCACHED = 2.2, 4.0  # what all lanes cost, in problems solved alone
_CACHED_ENTRIES = 12_000


def _dense_cost(sizes: Sizes, capped: bool, curved: int) -> float:
    n, rows, count = sizes.variables, sizes.rows, sizes.batch.numel()
    side, other = sorted((n, sizes.duals)) if capped else (n, n + rows)
    step = _DENSE_STEP + count * side * other * (side * _PER_PRODUCT + _PER_MATRIX_ENTRY)
    if capped:
        return _DENSE_CALL + _STEPS * step
    per_entry = sizes.matrices.numel() * (_PER_MATRIX_ENTRY + n * _PER_PRODUCT / 2)
    cost = _DENSE_CALL + (n + rows) ** 2 * (per_entry + count * _PER_PROBLEM_ENTRY)
    # Without a factor of Q to reuse, polishing alone seldom ends the solve.
    return cost if curved == n and Schur.suits(n, rows) else cost + _STEPS * step


def _turns(count: int, cached: bool) -> tuple[int, float]:
    """The cheaper width, and what a batch then costs in problems solved alone."""
    threads, dearer = torch.get_num_threads(), _LANES_CACHED if cached else _LANES_UNCACHED
    alone, together = -(-count // threads), -(-count // (threads * LANES)) * dearer
    return (LANES, together) if together < alone else (1, alone)


def plan(pattern: Pattern, count: int) -> tuple[int, float]:
    """The width, and the nanoseconds of a solve."""
    width, turns = _turns(count, pattern.entries + pattern.factor_entries <= _CACHED_ENTRIES)
    return width, _STEPS * pattern.step_cost * turns


def least_cost(entries: float, nodes: int, count: int) -> float:
    """Of any ordering, which spares dense matrices their analysis."""
    products = entries**2 / (2 * nodes)
    return _STEPS * (PER_PRODUCT * products + 2 * PER_ENTRY * entries) * _turns(count, True)[1]


def is_eligible(settings: Settings) -> bool:
    """Only a converged answer may come by the sparse route."""
    scheduled = settings.schedule is not None or settings.factors is not None
    return settings.fused and is_staged(settings) and not scheduled


@functools.lru_cache(PATTERNS_KEPT)
def _is_cheaper(places: Places, sizes: Sizes, capped: bool, threads: int) -> bool:
    n, count = sizes.variables, sizes.batch.numel()
    curved = np.count_nonzero(np.frombuffer(places.of_Q, np.int64) % (n + 1) == 0)
    budget, entries = (
        _dense_cost(sizes, capped, int(curved)),
        len(places.of_Q) / 2 + len(places.of_C),
    )
    return (
        least_cost(entries / 8, n + places.c_rows, count) <= budget
        and plan(analyse(places), count)[1] <= budget
    )


@functools.lru_cache(PATTERNS_KEPT)
def _width(places: Places, count: int, threads: int) -> int:
    return plan(analyse(places), count)[0]


def width_of(problem: Listed, count: int, backward: bool) -> int:
    """How many problems the kernel takes at a time; zero if it does not work here."""
    width = _width(problem.places, count, torch.get_num_threads())
    return width if works(width, problem.cap is not None, backward) else 0


def sparse_width(problem: Listed, sizes: Sizes) -> int:
    """Zero if the dense route is cheaper."""
    cheaper = _is_cheaper(problem.places, sizes, problem.cap is not None, torch.get_num_threads())
    return width_of(problem, sizes.batch.numel(), backward=False) if cheaper else 0
