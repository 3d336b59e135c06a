"""Dense matrices. Where a device lacks a factorization, as MPS may, the CPU stands in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .trees import tree_map

LARGEST_DENSE_SIDE = 2048  # no larger matrix is built or decomposed only to learn its structure


def _anywhere(factorize: Callable[..., Any], matrix: Tensor, **options: bool) -> Any:
    """`factorize(matrix)` on the matrix's device, by way of the CPU if the device lacks it."""
    try:
        return factorize(matrix, **options)
    except NotImplementedError:
        return tree_map(lambda part: part.to(matrix.device), factorize(matrix.cpu(), **options))


def identity(like: Tensor) -> Tensor:
    """The identity on the last dimension of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and whether the matrix proved not to be definite."""
    root, info = _anywhere(torch.linalg.cholesky_ex, matrix)
    return root, info > 0


def solve_factored(root: Tensor, vector: Tensor) -> Tensor:
    """The solution of root·rootᵀ·x = vector, for a lower Cholesky factor."""
    is_shared = root.shape[:-2].numel() == 1 < vector.shape[:-1].numel()  # then it is not copied
    rows = vector.reshape(-1, vector.shape[-1]) if is_shared else vector.unsqueeze(-2)
    half = torch.linalg.solve_triangular(root, rows.mT, upper=False)
    found = torch.linalg.solve_triangular(root.mT, half, upper=True).mT
    return found.reshape(vector.shape) if is_shared else found.squeeze(-2)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a symmetric matrix, rising, and its eigenvectors."""
    return _anywhere(torch.linalg.eigh, matrix)


def eigenvalues(matrix: Tensor) -> Tensor:
    """The eigenvalues of a symmetric matrix, rising."""
    return _anywhere(torch.linalg.eigvalsh, matrix)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin singular value decomposition U, S, Vᵀ."""
    return _anywhere(torch.linalg.svd, matrix, full_matrices=False)
