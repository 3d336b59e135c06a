"""Sparse affine maps from the parameters to a vector, applied in plain torch.

They are dictionaries, so that a pickled layer names no private class.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from .model import Monomials

_DENSE_SHARE = 0.1  # from here on a matrix product beats gathering each term


class MapPart(TypedDict):
    """Adds scale·source[take] at `put`. None stands for all entries in order, or for ones."""

    source: int
    take: Tensor | None
    scale: Tensor | None  # a vector, or a matrix to multiply by
    put: Tensor | None


class Map(TypedDict):
    size: int
    constant: Tensor | None  # None if it is zero and a block fills the vector
    blocks: list[MapPart]


def tensor(array: np.ndarray) -> Tensor:
    """A copy, since `torch.export.save` fails on an empty tensor in NumPy's memory."""
    return torch.from_numpy(np.array(array)).clone()


def _indices(index: np.ndarray, size: int) -> Tensor | None:
    """Returns None for all of `size` entries in order, which needs no gathering."""
    return None if len(index) == size and (index == np.arange(size)).all() else tensor(index)


def _part(source: int, terms: Monomials, width: int, size: int) -> MapPart:
    """Returns the terms of one source of `width` entries, as a matrix if they are dense enough."""
    put, take, scale = terms.row, terms.factor, terms.value
    rows, columns = (np.flatnonzero(np.bincount(part)) for part in (put, take))
    if len(put) > max(_DENSE_SHARE * len(rows) * len(columns), 2 * (len(rows) + len(columns))):
        scale = np.zeros((len(columns), len(rows)))
        np.add.at(scale, (np.searchsorted(columns, take), np.searchsorted(rows, put)), terms.value)
        put, take = rows, columns
    weights = None if scale.ndim == 1 and (scale == 1).all() else tensor(scale)
    return MapPart(
        source=source, take=_indices(take, width), scale=weights, put=_indices(put, size)
    )


def affine_map(terms: Monomials, size: int, widths: Sequence[int]) -> Map:
    """Returns the map that adds each term to the entry `row`. The sources have these `widths`."""
    starts = np.cumsum([1, *widths])
    owner = np.searchsorted(starts, terms.factor, "right") - 1
    blocks = []
    for source in np.unique(owner[owner >= 0]).tolist():
        own = terms.where(owner == source)
        own = own._replace(factor=own.factor - starts[source])
        blocks.append(_part(source, own, widths[source], size))
    blocks.sort(key=lambda block: block["put"] is not None)
    fixed = terms.where(owner < 0)
    constant = np.bincount(fixed.row, fixed.value, size).astype(float)
    filled = bool(blocks) and blocks[0]["put"] is None and not constant.any()
    return Map(size=size, constant=None if filled else tensor(constant), blocks=blocks)


def taken(vector: Tensor, index: Tensor | None, scale: Tensor | None) -> Tensor:
    """Returns those entries times `scale`, a vector or a matrix. None skips a stage."""
    if index is not None:
        vector = vector.index_select(-1, index.to(vector.device))
    if scale is None:
        return vector
    return vector * scale.to(vector) if scale.ndim == 1 else vector @ scale.to(vector)


def applied(affine: Map, sources: Sequence[Tensor], like: Tensor) -> Tensor:
    """Returns the vector, batched only as far as its sources are. `like` has shape (1, ..., 1)."""
    total, size = affine["constant"], affine["size"]
    if total is not None:
        total = total.to(like).view(*like.shape[:-1], size)
    for block in affine["blocks"]:
        part, put = taken(sources[block["source"]], block["take"], block["scale"]), block["put"]
        if total is None or put is None:
            total = part if total is None else total + part
            continue
        batch = [b if a == 1 else a for a, b in zip(total.shape[:-1], part.shape)]  # noqa: B905
        total = total.expand(*batch, size).index_add(
            -1, put.to(like.device), part.expand(*batch, -1)
        )
    assert total is not None
    return total
