"""Quadratics with piecewise linear terms or cones, dense or sparse: `QP` and `ElasticNetSVM`."""

from .cones.product import Cones
from .qp import solve_cone_program, solve_sparse_qp
from .qp_statement import SparseQPData

# What `_general` and `_cvxpy` build on.
__all__ = ["Cones", "SparseQPData", "solve_cone_program", "solve_sparse_qp"]
