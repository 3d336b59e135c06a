"""Maps given as matrices."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base import arguments, linalg
from .._base.batch import Scalar, matvec, on_grid, zeroed
from .._base.part import Convert
from ._base import Operator

_LARGEST_EXACT_NORM = 512  # beyond this many rows and columns, power iteration is cheaper


def _check_size(matrix: Tensor, dim: int, vectors: Tensor) -> None:
    """Raise unless the vectors are as long as the matrix is along `dim`, which is -2 or -1."""
    size, what = matrix.shape[dim], ("rows", "columns")[dim]
    if vectors.shape[-1:] != (size,):
        raise ValueError(f"a matrix with {size} {what} met vectors of shape {tuple(vectors.shape)}")


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Matrix times vectors, where either may be complex."""
    if matrix.is_complex() != vectors.is_complex():
        matrix, vectors = matrix + 0j, vectors + 0j
    return matvec(matrix, vectors)


class Dense(Operator):
    """Ax for a matrix of shape (..., m, n). A plain tensor means the same."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = arguments.real_tensor("matrix", matrix, 2, "(..., m, n)", or_complex=True)

    def apply(self, x: Tensor) -> Tensor:
        _check_size(self.matrix, -1, x)
        return _times(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        _check_size(self.matrix, -2, y)
        return _times(self.matrix.mH, y)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        rows, columns = self.matrix.shape[-2:]
        if rows == 0:
            return 0.0
        if min(rows, columns) > _LARGEST_EXACT_NORM:
            return super().torchpd_squared_norm(x, batch_ndim)
        wide = self.matrix.detach() if rows < columns else self.matrix.detach().mT
        return on_grid(linalg.eigenvalues(zeroed(wide @ wide.mT))[..., -1])

    def torchpd_matrix(self, x: Tensor) -> Tensor:
        return self.matrix

    def torchpd_input_shape(self) -> tuple[int, ...]:
        return (self.matrix.shape[-1],)


class Sparse(Operator):
    """Ax for a sparse (m, n) matrix in any torch layout, shared by the batch."""

    def __init__(self, matrix: Tensor) -> None:
        if not isinstance(matrix, Tensor) or matrix.layout == torch.strided or matrix.is_complex():
            raise TypeError(
                f"matrix must be a real sparse tensor, got {arguments.describe(matrix)}; "
                "convert with .to_sparse() or use Dense"
            )
        if matrix.ndim != 2:
            raise ValueError(
                f"a sparse matrix must have shape (m, n), got {tuple(matrix.shape)}; "
                "for a batch of matrices use Dense(matrix.to_dense())"
            )
        self.matrix = matrix
        self._unpacked: tuple[Tensor, Tensor] | None = None

    def torchpd_entries(self) -> tuple[Tensor, Tensor]:
        """The indices, of shape (2, entries), and the values of the stored entries."""
        if self._unpacked is not None:
            return self._unpacked
        entries = self.matrix.to_sparse_coo().coalesce()
        return entries.indices(), entries.values()

    def torchpd_converted(self, convert: Convert) -> Sparse:
        clone = Sparse(self.matrix)
        indices, values = self.torchpd_entries()
        clone._unpacked = indices, convert(values)  # once per solve, and in the solve's own graph
        return clone

    def _multiply(self, vectors: Tensor, source: int) -> Tensor:
        """The product with vectors along dimension `source` of the matrix: 1 for A, 0 for Aᵀ."""
        _check_size(self.matrix, source - 2, vectors)
        # Gather and scatter keep the gradient as sparse as the matrix, on every device.
        indices, values = self.torchpd_entries()
        products = values * vectors.index_select(-1, indices[source])
        result = products.new_zeros(*vectors.shape[:-1], self.matrix.shape[1 - source])
        return result.index_add(-1, indices[1 - source], products)

    def apply(self, x: Tensor) -> Tensor:
        return self._multiply(x, 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, 0)

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        if self.matrix.shape.numel() > linalg.LARGEST_DENSE_SIDE**2:
            return None
        indices, values = self.torchpd_entries()
        return values.new_zeros(self.matrix.shape).index_put(tuple(indices), values)

    def torchpd_input_shape(self) -> tuple[int, ...]:
        return (self.matrix.shape[1],)
