"""Linear maps for the constraints of `LALM` and `LADMM` and the measurement of `TVReconstruct`."""

from . import _algebra  # noqa: F401 (it gives operators their arithmetic)
from ._base import Operator
from ._composite import Function, Stack
from ._diagonal import Identity, Mask, Scaling
from ._filters import FilterBank
from ._matrix import Dense, Sparse
from ._stencil import Convolution, FiniteDifference
from ._wavelet import Wavelet

__all__ = [
    "Convolution",
    "Dense",
    "FilterBank",
    "FiniteDifference",
    "Function",
    "Identity",
    "Mask",
    "Operator",
    "Scaling",
    "Sparse",
    "Stack",
    "Wavelet",
]
