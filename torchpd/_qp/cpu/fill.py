"""Counting the entries of a sparse factor without making it."""

from __future__ import annotations

import numpy as np

from ..._jit.compiling import kernel


@kernel
def count_entries(
    starts: np.ndarray, columns: np.ndarray, parents: np.ndarray, seen: np.ndarray, most: float
) -> int:
    """Below the diagonal, from the rows of a symmetric pattern. It stops once beyond `most`."""
    count = 0
    for row in range(len(parents)):
        parents[row], seen[row] = -1, row
        for entry in range(starts[row], starts[row + 1]):
            node = min(columns[entry], row)
            while seen[node] != row:  # a row of the factor is a subtree of the elimination tree
                seen[node], count = row, count + 1
                parents[node] = row if parents[node] < 0 else parents[node]
                node = parents[node]
        if count > most:
            break
    return count
