"""Reading torch's sparse tensors so that their gradients come back on their own pattern."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def is_sparse(value: object) -> bool:
    return isinstance(value, Tensor) and value.layout != torch.strided


def _coordinates(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The row-major position of each entry in the whole batch, and its value."""
    if matrix.layout == torch.sparse_csr:
        counts = matrix.crow_indices().diff().flatten().long()
        starts = torch.arange(len(counts), device=counts.device) * matrix.shape[-1]
        columns = matrix.col_indices().flatten()
        return starts.repeat_interleave(counts) + columns, matrix.values().flatten()
    entries = matrix.to_sparse_coo().coalesce()
    strides = [math.prod(matrix.shape[dim + 1 :]) for dim in range(matrix.ndim)]
    return (entries.indices().T * entries.indices().new_tensor(strides)).sum(-1), entries.values()


def as_entries(name: str, matrix: Tensor) -> tuple[Tensor, Tensor | None]:
    """Values (..., entries) and their row-major places, which for a dense matrix are all."""
    if not is_sparse(matrix):
        return matrix.flatten(-2), None
    if matrix.dense_dim():
        raise ValueError(
            f"{name} must be sparse in all its dimensions, got {matrix.dense_dim()} dense ones; "
            "stack sparse matrices for a batch"
        )
    (positions, values), batch = _coordinates(matrix), matrix.shape[:-2]
    if not batch and (positions.diff() > 0).all():
        return values.clone(), positions  # the compiler cannot take a view of a sparse tensor
    size = max(1, matrix.shape[-2:].numel())
    places, slots = (positions % size).unique(return_inverse=True)
    united = values.new_zeros(batch.numel() * len(places))
    united = united.index_add(0, positions // size * len(places) + slots, values)
    return united.view(*batch, len(places)), places
