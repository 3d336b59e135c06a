"""Quadratics with piecewise linear terms or cones, dense or sparse: `QP` and `ElasticNetSVM`."""

from .cones.product import Cones
from .qp import cone_program_cost, solve_cone_program
from .qp import sparse_op as cone_op
from .qp_statement import SparseQPData
from .routing import least_cost

# What `_general` and `_cvxpy` build on.
__all__ = [
    "Cones",
    "SparseQPData",
    "cone_op",
    "cone_program_cost",
    "least_cost",
    "solve_cone_program",
]
