"""A subproblem with a sparse operator and a diagonal Hessian, factorized on the host."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._base.batch import Scalar
from ...operators import Sparse
from ..problem import Block
from .direct import Factorized

_KEPT_FACTORS = 32  # factors; penalties lie on a grid and change only at restarts


class SparseFactors(Factorized):
    def __init__(self, block: Block, ridge: float, hessian: Scalar) -> None:
        import scipy.sparse

        super().__init__(block, None, ridge)
        assert isinstance(block.operator, Sparse)
        indices, values = (part.numpy(force=True) for part in block.operator.torchpd_entries())
        A = scipy.sparse.csc_matrix(
            (values.astype(float), tuple(indices)), block.operator.matrix.shape
        )
        gram, self.hessian = A.T @ A, hessian.detach() if isinstance(hessian, Tensor) else hessian

        @functools.lru_cache(_KEPT_FACTORS)
        def factor(penalty: float, diagonal: bytes) -> Callable[[np.ndarray], np.ndarray]:
            import qdldl

            matrix = penalty * gram + scipy.sparse.diags(np.frombuffer(diagonal))
            return qdldl.Solver(scipy.sparse.triu(matrix, format="csc"), upper=True).solve

        self.factor = factor

    def inverse(self, vector: Tensor, gram: Scalar, identity: Scalar) -> Tensor:
        zero = torch.zeros_like(vector, dtype=torch.float64)
        vectors, penalties, diagonals = (
            (zero + part).reshape(-1, vector.shape[-1]).numpy(force=True)
            for part in (vector, gram, identity + self.hessian)
        )
        for row, penalty, diagonal in zip(vectors, penalties[:, 0], diagonals, strict=True):
            usable = np.isfinite(penalty + diagonal).all()
            row[:] = self.factor(penalty, diagonal.tobytes())(row) if usable else np.nan
        return torch.from_numpy(vectors).view(vector.shape).to(vector)
