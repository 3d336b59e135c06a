"""Convex functions from which the objectives of `Minimize`, `LALM` and `LADMM` are built."""

from . import _algebra  # noqa: F401 (it gives terms their arithmetic)
from ._base import Proximable, Smooth
from ._callables import Differentiable, Prox
from ._cones import SecondOrderCone, Semidefinite
from ._linear import Linear
from ._logarithms import NegativeEntropy, NegativeLog, Poisson
from ._losses import Huber, Logistic
from ._nuclear import NuclearNorm
from ._penalties import L1, ElasticNet, GroupL2, Hinge
from ._quadratic import LeastSquares, Quadratic, SquaredDistance
from ._sets import Box, Equal, L2Ball, NonNegative, Simplex

__all__ = [
    "L1",
    "Box",
    "Differentiable",
    "ElasticNet",
    "Equal",
    "GroupL2",
    "Hinge",
    "Huber",
    "L2Ball",
    "LeastSquares",
    "Linear",
    "Logistic",
    "NegativeEntropy",
    "NegativeLog",
    "NonNegative",
    "NuclearNorm",
    "Poisson",
    "Prox",
    "Proximable",
    "Quadratic",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
    "Smooth",
    "SquaredDistance",
]
