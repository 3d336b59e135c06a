"""Convex optimization problems as PyTorch layers."""

from . import functional, operators, schedules, terms
from ._fitting import fit_schedule
from ._layers.general import LADMM, LALM
from ._layers.qp import QP
from ._layers.svm import ElasticNetSVM
from ._layers.tv_denoise import TVDenoise
from ._layers.tv_reconstruct import TVReconstruct
from ._solution import ConvergenceWarning, Solution, SolveError, Status

__version__ = "0.1.0"

__all__ = [
    "LADMM",
    "LALM",
    "QP",
    "ConvergenceWarning",
    "ElasticNetSVM",
    "Solution",
    "SolveError",
    "Status",
    "TVDenoise",
    "TVReconstruct",
    "fit_schedule",
    "functional",
    "operators",
    "schedules",
    "terms",
]
