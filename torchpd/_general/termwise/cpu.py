"""Kernels for the two halves of a piece's work: its stencil, and its shrinkage of groups.

Arrays have one row per problem. Each call does the entries from `first` to `last` of every row.
"""

from __future__ import annotations

import math

import numpy as np

from ..._jit.compiling import kernel

CHUNK = 512  # groups whose lengths stay in the cache between two passes


@kernel
def add_product(
    runs: np.ndarray,
    factors: np.ndarray,
    scales: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    clears: bool,
    first: int,
    last: int,
) -> None:
    """A run is a stretch of a matrix's diagonal: its first row, first column and length."""
    for problem in range(len(target)):
        if clears:
            cleared = target[problem, first:last]
            for i in range(len(cleared)):
                cleared[i] = 0
        for run in range(len(runs)):
            row, factor = runs[run, 0], factors[run] * scales[problem]
            start, stop = max(row, first), min(row + runs[run, 2], last)
            if start < stop:
                into = target[problem, start:stop]
                read = source[problem, start - row + runs[run, 1] :]
                for i in range(len(into)):
                    into[i] += factor * read[i]


@kernel
def push_groups(
    arguments: np.ndarray,
    multipliers: np.ndarray,
    felt: np.ndarray,
    limits: np.ndarray,
    steps: np.ndarray,
    numbers: np.ndarray,
    scratch: np.ndarray,
    size: int,
    stride: int,
    first: int,
    last: int,
) -> None:
    """What the prox takes off its argument is the projection on a ball of radius step·limit.

    Here `first` counts groups, of `size` entries `stride` apart.
    """
    stretch, tiny = numbers[0], numbers[1]
    for problem in range(len(arguments)):
        start, step = first, steps[problem]
        while start < last:
            outer, inner = start // stride, start % stride
            count = min(CHUNK, stride - inner, last - start)
            shares, limit = scratch[:count], limits[min(problem, len(limits) - 1), start:]
            for i in range(count):
                shares[i] = tiny
            for member in range(size):
                at = (outer * size + member) * stride + inner
                a, w, move = arguments[problem, at:], multipliers[problem, at:], felt[problem, at:]
                for i in range(count):
                    argument, u = a[i] - move[i], w[i] - move[i]
                    a[i], w[i] = argument, u
                    shares[i] += (argument + u) * (argument + u)
            for i in range(count):
                length = math.sqrt(shares[i])
                shares[i] = min(length, step * limit[i]) / length
            for member in range(size):
                at = (outer * size + member) * stride + inner
                a, w = arguments[problem, at:], multipliers[problem, at:]
                for i in range(count):
                    w[i] += stretch * (shares[i] * (a[i] + w[i]) - w[i])
            start += count
