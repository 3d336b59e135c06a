"""Shift-invariant maps on signals, images and volumes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, fft
from torch.nn.functional import pad

from .._base import arguments
from .._base.batch import total
from .._base.part import Convert
from .._base.spectrum import Spectrum
from ._base import Operator

_BOUNDARIES = ("periodic", "zeros", "reflect", "valid")


def checked_axis_weights(axis_weights: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    """One non-negative number per axis; ones for None."""
    if axis_weights is None:
        return (1.0,) * ndim
    if isinstance(axis_weights, Tensor) and axis_weights.requires_grad:
        raise TypeError("axis_weights are constants and get no gradient; pass plain numbers")
    if hasattr(axis_weights, "tolist"):
        axis_weights = axis_weights.tolist()
    if not isinstance(axis_weights, (tuple, list)) or len(axis_weights) != ndim:
        raise ValueError(f"axis_weights must hold ndim={ndim} numbers, got {axis_weights!r}")
    return tuple([arguments.number("axis_weights", weight) for weight in axis_weights])


class FiniteDifference(Operator):
    """Forward differences along the last `ndim` axes: (..., *shape) → (..., ndim, *shape).

    With ``boundary="neumann"`` the difference that would leave the signal is zero.
    """

    def __init__(
        self,
        ndim: int = 2,
        *,
        boundary: str = "periodic",
        axis_weights: Sequence[float] | None = None,
    ) -> None:
        self.ndim = self.input_ndim = arguments.count("ndim", ndim)
        self.output_ndim = ndim + 1
        self.boundary = arguments.choice("boundary", boundary, ("periodic", "neumann"))
        self.axis_weights = checked_axis_weights(axis_weights, ndim)

    def apply(self, x: Tensor) -> Tensor:
        parts = []
        for dim, weight in enumerate(self.axis_weights, -self.ndim):
            beyond = x.narrow(dim, 0 if self.boundary == "periodic" else x.shape[dim] - 1, 1)
            difference = x.diff(dim=dim, append=beyond)
            parts.append(difference if weight == 1 else weight * difference)
        return torch.stack(parts, -self.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim <= self.ndim or y.shape[-self.ndim - 1] != self.ndim:
            raise ValueError(
                f"differences in {self.ndim}-D have shape (..., {self.ndim}, *shape), "
                f"got {tuple(y.shape)}"
            )
        terms = []
        for dim, part in enumerate(y.unbind(-self.ndim - 1), -self.ndim):
            if self.boundary == "neumann":
                size = part.shape[dim]
                padded = pad(part.narrow(dim, 0, size - 1), (0, 0) * (-dim - 1) + (1, 1))
                term = padded.narrow(dim, 0, size) - padded.narrow(dim, 1, size)
            else:
                term = part.roll(1, dim) - part
            weight = self.axis_weights[dim]
            terms.append(term if weight == 1 else weight * term)
        return total(terms)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> float:
        axes = enumerate(self.axis_weights, -self.ndim)
        return 4.0 * sum(weight * weight for dim, weight in axes if x.shape[dim] > 1)

    def torchpd_gram(self, x: Tensor) -> Spectrum:
        periodic = self.boundary == "periodic"
        values = x.new_zeros(())
        for dim, weight in enumerate(self.axis_weights, -self.ndim):
            size = x.shape[dim]
            kept = size // 2 + 1 if periodic and dim == -1 else size
            angle = torch.arange(kept, dtype=x.dtype, device=x.device) * (math.pi / size)
            axis = (2 * weight * torch.sin(angle if periodic else angle / 2)).square()
            values = values + axis.reshape((-1,) + (1,) * (-dim - 1))
        return Spectrum("fourier" if periodic else "cosine", values, self.ndim)


def _fast_length(least: int) -> int:
    """The first length from `least` on whose FFT is quick."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


class Convolution(Operator):
    """Convolution over the last `ndim` axes (default: 2, or 1 for a 1-D kernel), by FFT.

    The kernel's centre is entry ``size // 2`` of each axis: a kernel that is 1 there and 0
    elsewhere is the identity. It is flipped, as in `scipy.ndimage.convolve` and unlike `conv2d`.
    Its leading dimensions broadcast against those of x.

    `boundary` says how x continues: "periodic", "zeros" or "reflect" (as in `F.pad`). With "valid"
    it does not, and each axis of the result is shorter by the kernel's size less one.
    """

    boundary = "periodic"  # also of operators that were pickled without one
    _fitting: tuple[str, ...] = ("zeros",)  # the boundaries that take a kernel of any size
    _transfers: dict[tuple[tuple[int, ...], torch.dtype], Tensor] | None = None

    def __init__(
        self, kernel: Tensor, *, ndim: int | None = None, boundary: str = "periodic"
    ) -> None:
        least = 1 if ndim is None else arguments.count("ndim", ndim)
        self.kernel = arguments.real_tensor("kernel", kernel, least, or_complex=True)
        self.ndim = self.input_ndim = self.output_ndim = ndim or min(2, kernel.ndim)
        if arguments.choice("boundary", boundary, _BOUNDARIES) != "periodic":
            self.boundary = boundary

    def torchpd_converted(self, convert: Convert) -> Convolution:
        clone = super().torchpd_converted(convert)
        clone._transfers = {}  # this copy lives for one solve, in which the kernel cannot change
        return clone

    @property
    def _stored(self) -> Tensor:
        """The kernel, up to the order of its taps."""
        return self.kernel

    def _axes(self) -> Iterator[tuple[int, int]]:
        """Each dimension, with the kernel's size along it."""
        return enumerate(self._stored.shape[-self.ndim :], -self.ndim)

    def _check_fit(self, shape: Sequence[int]) -> None:
        """Raise unless signals of this shape are long enough for the kernel under its boundary."""

        def least(size: int) -> int:
            if self.boundary in self._fitting:
                return 1
            return size // 2 + 1 if self.boundary == "reflect" else size

        if len(shape) < self.ndim or any(not k or shape[dim] < least(k) for dim, k in self._axes()):
            raise ValueError(
                f"kernel of size {tuple(self.kernel.shape[-self.ndim :])} does not fit signals of "
                f"shape {tuple(shape)}; crop the kernel or pad the signal"
            )

    def _transfer(self, lengths: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """The kernel's FFT at these lengths. A solve's copy keeps it, unless it needs a graph."""
        if self._transfers is None or (self._stored.requires_grad and torch.is_grad_enabled()):
            return self._computed_transfer(lengths, dtype)
        if (lengths, dtype) not in self._transfers:
            self._transfers[lengths, dtype] = self._computed_transfer(lengths, dtype)
        return self._transfers[lengths, dtype]

    def _computed_transfer(self, lengths: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """The FFT of the kernel, padded or wrapped to these lengths and rolled to its origin."""
        axes, centred = list(self._axes()), self.boundary in ("periodic", "zeros")
        padding = [amount for dim, size in reversed(axes) for amount in (0, -size % lengths[dim])]
        padded = pad(self.kernel.to(dtype), padding)
        for dim, size in axes:
            if size > lengths[dim]:  # it wraps around
                padded = padded.unflatten(dim, (-1, lengths[dim])).sum(dim - 1)
        shifts = [-(size // 2) if centred else 1 - size for _, size in axes]
        dims = [dim for dim, _ in axes]
        return (fft.fftn if dtype.is_complex else fft.rfftn)(padded.roll(shifts, dims), dim=dims)

    def _mixed(self, transfer: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """The product of the kernel's and the signal's spectra. A bank also mixes channels."""
        return x * transfer

    def _filter(self, x: Tensor, transposed: bool) -> Tensor:
        """The convolution or its adjoint by FFT, padded so that only a periodic one wraps around.

        Under "reflect" it is the "valid" one, and the caller adds or folds back the margins.
        """
        x = x + 0j if self._stored.is_complex() else x
        forth, back = (fft.fftn, fft.ifftn) if x.is_complex() else (fft.rfftn, fft.irfftn)
        dims, given = tuple(range(-self.ndim, 0)), tuple(x.shape[-self.ndim :])
        kept = lengths = given
        if self.boundary != "periodic":
            longer = tuple([x.shape[dim] + size - 1 for dim, size in self._axes()])
            shorter = tuple([x.shape[dim] - size + 1 for dim, size in self._axes()])
            kept = given if self.boundary == "zeros" else longer if transposed else shorter
            lengths = tuple(map(_fast_length, given if kept is shorter else longer))
        if not x.numel():  # the FFT refuses an empty batch
            zeros = x.new_zeros(x.shape[: -self.ndim] + kept) + x.sum()
            return self._mixed(self.kernel.sum(dims, True), zeros, transposed)
        x = x.contiguous()  # the FFT of torch 2.6 refuses an expanded batch
        spectrum = forth(x, lengths, dims)
        transfer = self._transfer(lengths, x.dtype if x.is_complex() else spectrum.real.dtype)
        spectrum = self._mixed(transfer.conj() if transposed else transfer, spectrum, transposed)
        filtered = back(spectrum, lengths, dims)
        return filtered if kept is lengths else filtered[(..., *map(slice, kept))]

    def apply(self, x: Tensor) -> Tensor:
        self._check_fit(x.shape)
        if self.boundary == "reflect":
            for dim, size in self._axes():
                before, after = (size - 1) // 2, size // 2
                first, last = x.narrow(dim, 1, before), x.narrow(dim, -1 - after, after)
                x = torch.cat([first.flip(dim), x, last.flip(dim)], dim)
        return self._filter(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.boundary != "valid" or y.ndim < self.ndim:
            self._check_fit(y.shape)
        x = self._filter(y, transposed=True)
        if self.boundary == "reflect":
            for dim, size in self._axes():
                before, after = (size - 1) // 2, size // 2
                first, x, last = x.split([before, y.shape[dim], after], dim)
                x = x.clone()
                x.narrow(dim, 1, before).add_(first.flip(dim))
                x.narrow(dim, -1 - after, after).add_(last.flip(dim))
        return x

    def torchpd_transfer(self, x: Tensor) -> Spectrum | None:
        if self.boundary != "periodic" or self.kernel.is_complex():
            return None
        self._check_fit(x.shape)
        return Spectrum("fourier", self._transfer(tuple(x.shape[-self.ndim :]), x.dtype), self.ndim)
