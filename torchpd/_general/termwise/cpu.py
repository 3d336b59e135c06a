"""The kernel for a piece's stencil.

Arrays have one row per problem. Each call does the entries from `first` to `last` of every row.
"""

from __future__ import annotations

import numpy as np

from ..._jit.compiling import kernel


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
