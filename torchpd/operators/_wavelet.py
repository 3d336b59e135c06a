"""The orthogonal wavelet transform."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base import arguments
from .._base.spectrum import Spectrum
from ._base import Operator

_LONGEST_DENSE_AXIS = 512  # along a shorter axis, one product is quicker than gathering windows


def _taps(name: str) -> tuple[float, ...]:
    """The low-pass filter, and then the high-pass one."""
    try:
        import pywt
    except ImportError as error:
        raise ImportError("Wavelet needs its filters from `pip install PyWavelets`") from error
    wavelet = pywt.Wavelet(name) if name in pywt.wavelist(kind="discrete") else None
    # Meyer's is called orthogonal, but its truncated filters are not.
    if not (wavelet and wavelet.orthogonal) or name == "dmey":
        raise ValueError(
            f"name must be that of an orthogonal wavelet, such as 'haar', 'db4', 'sym8' or "
            f"'coif2', got {name!r}"
        )
    return (*wavelet.rec_lo, *wavelet.rec_hi)


# As torch.compiler.assume_constant_result, which would import the compiler.
_taps._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _step(x: Tensor, filters: Tensor, back: bool) -> Tensor:
    """One level of the transform along the last axis, or with `back` of its inverse.

    The coefficients are the low-pass half and then the high-pass one.
    """
    size, length = x.shape[-1], filters.shape[1]
    # Row k lists the entries of x that coefficient k of each half reads.
    read = (torch.arange(size + length - 2, device=x.device) + (1 - length // 2)) % size
    read = read.unfold(0, length, 2)
    if size <= _LONGEST_DENSE_AXIS:
        matrix = x.new_zeros(size, size)
        matrix.scatter_add_(1, read.repeat(2, 1), filters.repeat_interleave(size // 2, 0))
        return x @ (matrix if back else matrix.T)
    if not back:
        return (filters @ x[..., read].mT).flatten(-2)
    shares = x.unflatten(-1, (2, -1)).mT @ filters
    return torch.zeros_like(x).index_add(-1, read.flatten(), shares.flatten(-2))


class Wavelet(Operator):
    """An orthogonal, periodic wavelet transform of the last `ndim` axes, with x's shape.

    The coefficients lie as in `pywt.coeffs_to_array` of `pywt.wavedecn(mode="periodization")`,
    with the coarsest first along each axis.
    """

    def __init__(self, name: str = "db4", *, levels: int = 3, ndim: int = 2) -> None:
        self.name, self.levels = name, arguments.count("levels", levels)
        # Computed anew, since compile cannot hand the constants themselves to an op.
        self._taps = tuple([1.0 * tap for tap in _taps(name)])
        self.ndim = self.input_ndim = self.output_ndim = arguments.count("ndim", ndim)

    def _transformed(self, x: Tensor, back: bool) -> Tensor:
        """The transform, or with `back` its inverse. A level splits the last low-pass corner."""
        sizes = x.shape[-self.ndim :]
        if x.ndim < self.ndim or any(size % 2**self.levels for size in sizes):
            raise ValueError(
                f"Wavelet needs {self.ndim} last sizes that are divisible by 2**levels = "
                f"{2**self.levels}, got shape {tuple(x.shape)}; pad x, or take fewer levels"
            )
        x = x * 1.0  # a copy, and not of integers
        filters = x.new_tensor(self._taps).view(2, -1)
        for level in range(self.levels)[:: -1 if back else 1]:
            corner: Any = (..., *[slice(size >> level) for size in sizes])
            part = x[corner]
            for _ in sizes:  # each axis becomes the last in turn
                part = _step(part.movedim(-self.ndim, -1), filters, back)
            x[corner] = part
        return x

    def apply(self, x: Tensor) -> Tensor:
        return self._transformed(x, back=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transformed(y, back=True)

    def torchpd_gram(self, x: Tensor) -> Spectrum:
        return Spectrum("any", 1.0)
