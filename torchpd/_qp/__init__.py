"""`QP` and `ElasticNetSVM`: quadratics with piecewise linear terms, dense or sparse."""

from .qp import solve_sparse_qp

__all__ = ["solve_sparse_qp"]  # what `_general` builds on
