"""Convex optimization problems as PyTorch layers."""

from . import _released, functional, operators, schedules, terms
from ._cvxpy.layer import CvxpyLayer
from ._denoise.layer import TVDenoise
from ._fitting import fit_schedule
from ._general.layers import LADMM, LALM
from ._general.minimize import Minimize
from ._general.tgv import TGVDenoise
from ._qp.qp import QP
from ._qp.svm import ElasticNetSVM
from ._reconstruct.layer import TVReconstruct
from ._solution import ConvergenceWarning, Solution, SolveError, Status
from ._unrolled.module import Unrolled

__version__ = "0.4.0"

__all__ = [
    "LADMM",
    "LALM",
    "QP",
    "ConvergenceWarning",
    "CvxpyLayer",
    "ElasticNetSVM",
    "Minimize",
    "Solution",
    "SolveError",
    "Status",
    "TGVDenoise",
    "TVDenoise",
    "TVReconstruct",
    "Unrolled",
    "fit_schedule",
    "functional",
    "operators",
    "schedules",
    "terms",
]

_released.publish(__name__)
