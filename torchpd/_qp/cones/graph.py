"""Where a cone program has data, and which scalings of its rows keep its cones.

The nodes are the variables, the rows of A and G, and one more that multiplies c, b and h. Each
entry of the data is an edge between two nodes.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..sparse.listed import tensor
from ..sparse.pattern import PATTERNS_KEPT
from .product import decode


class Graph(NamedTuple):
    """A leader is a node whose scale others of its cone must follow; most nodes lead themselves."""

    nodes: int
    ends: Tensor  # (2, edges), in the order Q, c, A, b, G, h
    leaders: Tensor  # (2, nodes); a node's scale must be a geometric mean of the scales of these
    share: Tensor  # per node, as are the next two: the weight of the first in that mean
    turn: Tensor  # 1 and −1 in the first two rows of rotated cones
    shear: Tensor  # 1 in the first row of exponential cones
    # The entry of G, the row and the variable of each row that keeps one variable in a domain.
    lone: Tensor
    alike: Tensor  # the first row of each second-order cone whose second has the same variables
    places: Tensor  # of G, once partners are mixed
    slots: Tensor  # (2, entries of G): where each adds to its own row, and to its partner's


@functools.lru_cache(PATTERNS_KEPT)
@torch.inference_mode(False)
def graph_of(
    sizes: tuple[int, ...], entries: tuple[bytes | None, ...], code: str, device: torch.device
) -> Graph:
    """The graph of a pattern and of the cones with this code.

    `sizes` are the heights of Q, A and G, and `entries` their row-major places.
    """
    n, last, cones = sizes[0], sum(sizes), decode(code)
    ends, start = [], 0
    for height, places in zip(sizes, entries, strict=True):
        flat = np.arange(height * n) if places is None else np.frombuffer(places, np.int64)
        row, column = np.divmod(flat, n)
        ends += [[start + row, column], [start + np.arange(height), np.full(height, last)]]
        start += height
    nodes = np.arange(last + 1)
    leaders, share = np.stack([nodes, nodes]), np.full(last + 1, 0.5)
    turn, shear, signed = np.zeros((3, last + 1))
    starts = np.array(cones.starts(last))
    second, matrices, exp, power, _ = np.split(starts, np.cumsum(cones.counts()))
    heads = np.repeat(second, np.array(cones.second_order, int))
    rotated = second[list(cones.rotated)]
    # A second-order cone follows its first row, or if it is rotated its first two.
    rows = starts[0] + nodes[: len(heads)]
    leaders[:, rows] = heads, heads + np.isin(heads, rotated)
    # Entry (i, j) of a matrix follows the diagonal entries i and j.
    for first, order in zip(matrices, cones.semidefinite, strict=True):
        pairs = np.array(np.tril_indices(order))
        leaders[:, first : first + pairs.shape[1]] = first + pairs * (pairs + 3) // 2
    leaders[:, exp], leaders[:, power + 2] = exp + 1, (power, power + 1)
    leaders[:, rotated], leaders[:, rotated + 1] = rotated, rotated + 1
    share[power + 2], turn[rotated], turn[rotated + 1], shear[exp] = cones.power, 1, -1, 1
    # A leader's slack cannot be negative, so with a single variable it bounds that.
    signed[leaders[:, starts[0] : last]] = 1
    own = row + last - sizes[2]  # the node of each entry of G, the last matrix of the loop above
    (entry,) = np.nonzero(signed[own] * (np.bincount(own)[own] == 1))
    lone = np.stack([entry, row[entry], column[entry]])
    # Equal for rows with the same variables, and hardly ever for others.
    prints = np.bincount(own, np.sqrt(column + 2), last + 1)
    alike = second[prints[second] == prints[second + 1]]
    other = row + (turn[own] - shear[own - 1]).astype(int)  # the row that each one is added to
    united, slots = np.unique(np.stack([row, other]) * n + column, return_inverse=True)
    parts = np.hstack(ends), leaders, share, turn, shear, lone, alike, united, slots.reshape(2, -1)
    return Graph(last + 1, *[tensor(part, device) for part in parts])
