"""Symmetric maps that a fast transform diagonalizes, so that they invert in one pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
        """The spectrum of multiplying by `values` entry by entry."""
        return Spectrum("pixel" if isinstance(values, Tensor) and values.ndim else "any", values)

    def squared(self) -> Spectrum:
        """The spectrum of AᵀA, if this is that of A."""
        values = self.values
        if isinstance(values, Tensor) and values.is_complex():
            return self._replace(values=values.real.square() + values.imag.square())
        return self._replace(values=values * values)

    def divide(self, signal: Tensor) -> Tensor:
        """Apply the inverse map."""
        dims = tuple(range(-self.ndim, 0))
        if not signal.numel():  # the FFT refuses an empty batch
            return signal
        if self.basis == "fourier":
            transformed = torch.fft.rfftn(signal.contiguous(), dim=dims) / self.values
            return torch.fft.irfftn(transformed, s=signal.shape[-self.ndim :], dim=dims)
        for dim in dims:  # none for a diagonal
            signal = dct(signal, dim)
        signal = signal / self.values
        for dim in dims:
            signal = inverse_dct(signal, dim)
        return signal


def combined(
    join: Callable[[list[Scalar]], Scalar], spectra: Sequence[Spectrum | None]
) -> Spectrum | None:
    """The spectrum of a sum or product of maps, if one basis diagonalizes them all."""
    known = [spectrum for spectrum in spectra if spectrum is not None]
    if len(known) < len(spectra):
        return None
    widest = max(known, key=lambda spectrum: (spectrum.ndim, spectrum.basis != "any"))
    for basis, values, ndim in known:
        # A map commutes with the transform of further axes if it is constant along them.
        further = getattr(values, "shape", ())[::-1][ndim : widest.ndim]
        if (ndim and basis != widest.basis) or any(size != 1 for size in further):
            return None
    return widest._replace(values=join([spectrum.values for spectrum in known]))


def shared_basis(*spectra: Spectrum | None) -> Spectrum | None:
    """The spectrum of the maps' sum, if all that are no multiple of the identity have one basis."""
    bases = {(s.basis, s.ndim) for s in spectra if s is not None and s.basis != "any"}
    return None if len(bases) > 1 else combined(sum, spectra)


def _half_sample_shift(signal: Tensor) -> Tensor:
    """The phases exp(iπk / 2n) for the n entries along the last dimension."""
    size = signal.shape[-1]
    angle = torch.arange(size, dtype=signal.dtype, device=signal.device) * (math.pi / (2 * size))
    return torch.complex(angle.cos(), angle.sin())


def dct(signal: Tensor, dim: int) -> Tensor:
    """The DCT-II without normalization, from the FFT of the signal padded to twice its length."""
    signal = signal.transpose(dim, -1)
    size = signal.shape[-1]
    found = torch.fft.rfft(signal, 2 * size)[..., :size] * _half_sample_shift(signal).conj()
    return found.real.transpose(dim, -1)


def inverse_dct(coefficients: Tensor, dim: int) -> Tensor:
    """The inverse of `dct`: the first half of the mirrored signal that has this spectrum."""
    coefficients = coefficients.transpose(dim, -1)
    size = coefficients.shape[-1]
    mirrored = torch.fft.irfft(coefficients * _half_sample_shift(coefficients), 2 * size)
    return 2 * mirrored[..., :size].transpose(dim, -1)
