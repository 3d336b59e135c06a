"""The factorizations that some devices lack, as MPS does in older torch. The CPU then stands in."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _anywhere(factorize: Callable[..., Any], matrix: Tensor, **options: bool) -> Any:
    try:
        return factorize(matrix, **options)
    except NotImplementedError:
        found = factorize(matrix.cpu(), **options)
    if isinstance(found, Tensor):
        return found.to(matrix.device)
    return tuple(part.to(matrix.device) for part in found)


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and whether the matrix proved not to be definite."""
    root, info = _anywhere(torch.linalg.cholesky_ex, matrix)
    return root, info > 0


def solve_factored(root: Tensor, vector: Tensor) -> Tensor:
    is_shared = root.shape[:-2].numel() == 1 < vector.shape[:-1].numel()  # then it is not copied
    rows = vector.reshape(-1, vector.shape[-1]) if is_shared else vector.unsqueeze(-2)
    half = torch.linalg.solve_triangular(root, rows.mT, upper=False)
    found = torch.linalg.solve_triangular(root.mT, half, upper=True).mT
    return found.reshape(vector.shape) if is_shared else found.squeeze(-2)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return _anywhere(torch.linalg.eigh, matrix)


def eigenvalues(matrix: Tensor) -> Tensor:
    """Of a symmetric matrix, rising."""
    return _anywhere(torch.linalg.eigvalsh, matrix)


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin one."""
    return _anywhere(torch.linalg.svd, matrix, full_matrices=False)
