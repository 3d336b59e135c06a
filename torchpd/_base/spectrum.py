"""Symmetric maps that a fast transform diagonalizes, so that they invert in one pass."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import Scalar


class Spectrum(NamedTuple):
    """Eigenvalues, broadcasting against the transformed signal, in one of four bases.

    "any" is a multiple of the identity and "pixel" a diagonal. "fourier" (the layout of `rfftn`)
    and "cosine" (DCT-II) act on the last `ndim` dimensions.
    """

    basis: str
    values: Scalar
    ndim: int = 0

    @staticmethod
    def diagonal(values: Scalar) -> Spectrum:
        return Spectrum("pixel" if isinstance(values, Tensor) and values.ndim else "any", values)

    def divide(self, signal: Tensor) -> Tensor:
        """Apply the inverse map."""
        dims = tuple(range(-self.ndim, 0))
        if self.basis in ("any", "pixel") or not signal.numel():
            return signal / self.values if signal.numel() else signal
        if self.basis == "fourier":
            transformed = torch.fft.rfftn(signal, dim=dims) / self.values
            return torch.fft.irfftn(transformed, s=signal.shape[-self.ndim :], dim=dims)
        for dim in dims:
            signal = _dct(signal.movedim(dim, -1)).movedim(-1, dim)
        signal = signal / self.values
        for dim in dims:
            signal = _inverse_dct(signal.movedim(dim, -1)).movedim(-1, dim)
        return signal


def shared_basis(*spectra: Spectrum | None) -> Spectrum | None:
    """A spectrum whose basis diagonalizes all the given maps, if there is one."""
    common = Spectrum("any", 0.0)
    for spectrum in spectra:
        if spectrum is None:
            return None
        if common.basis == "any":
            common = spectrum
        elif spectrum.basis not in ("any", common.basis) or spectrum.ndim not in (0, common.ndim):
            return None
    return common


def _half_sample_shift(signal: Tensor) -> Tensor:
    size = signal.shape[-1]
    angle = torch.arange(size, dtype=signal.dtype, device=signal.device) * (math.pi / (2 * size))
    return torch.complex(angle.cos(), angle.sin())


def _dct(signal: Tensor) -> Tensor:
    """DCT-II, as the FFT of the mirrored signal."""
    mirrored = torch.fft.rfft(torch.cat([signal, signal.flip(-1)], -1))
    return (mirrored[..., :-1] / _half_sample_shift(signal)).real


def _inverse_dct(coefficients: Tensor) -> Tensor:
    size = coefficients.shape[-1]
    return torch.fft.irfft(coefficients * _half_sample_shift(coefficients), n=2 * size)[..., :size]
