"""Shift-invariant maps on signals, images and volumes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.part import Convert
from .._base.spectrum import Spectrum
from ._base import Operator


def checked_axis_weights(axis_weights: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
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
            difference = torch.cat([x.narrow(dim, 1, x.shape[dim] - 1), beyond], dim) - x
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
                inner = part.narrow(dim, 0, part.shape[dim] - 1)
                part = torch.cat([inner, torch.zeros_like(part.narrow(dim, 0, 1))], dim)
            term, weight = part.roll(1, dim) - part, self.axis_weights[dim]
            terms.append(term if weight == 1 else weight * term)
        return sum(terms[1:], terms[0])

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


class Convolution(Operator):
    """Periodic convolution over the last `ndim` axes (default: 2, or 1 for a 1-D kernel).

    The kernel's centre is entry ``size // 2`` of each axis: a kernel that is 1 there and 0
    elsewhere is the identity. It is flipped, as in `scipy.ndimage.convolve` and unlike `conv2d`.
    Its leading dimensions broadcast against those of x.
    """

    def __init__(self, kernel: Tensor, *, ndim: int | None = None) -> None:
        least = 1 if ndim is None else arguments.count("ndim", ndim)
        self.kernel = arguments.real_tensor("kernel", kernel, least)
        self.ndim = self.input_ndim = self.output_ndim = ndim or min(2, kernel.ndim)

    _transfers: dict[tuple[torch.Size, torch.dtype], Tensor] | None = None

    def torchpd_converted(self, convert: Convert) -> Convolution:
        clone = super().torchpd_converted(convert)
        clone._transfers = {}  # this copy lives for one solve, in which the kernel cannot change
        return clone

    def _transfer(self, x: Tensor) -> Tensor:
        if self._transfers is None or (self.kernel.requires_grad and torch.is_grad_enabled()):
            return self._computed_transfer(x)
        key = x.shape[-self.ndim :], x.dtype
        if key not in self._transfers:
            self._transfers[key] = self._computed_transfer(x)
        return self._transfers[key]

    def _computed_transfer(self, x: Tensor) -> Tensor:
        dims, sizes = tuple(range(-self.ndim, 0)), self.kernel.shape[-self.ndim :]
        if x.ndim < self.ndim or any(not 0 < sizes[dim] <= x.shape[dim] for dim in dims):
            raise ValueError(
                f"kernel of size {tuple(sizes)} does not fit signals of shape {tuple(x.shape)}; "
                "crop the kernel or pad the signal"
            )
        padding = [amount for dim in reversed(dims) for amount in (0, x.shape[dim] - sizes[dim])]
        padded = torch.nn.functional.pad(self.kernel.to(x.dtype), padding)
        return torch.fft.rfftn(padded.roll([-(size // 2) for size in sizes], dims), dim=dims)

    def _filter(self, x: Tensor, transfer: Tensor) -> Tensor:
        dims = tuple(range(-self.ndim, 0))
        if not x.numel():  # the FFT refuses an empty batch
            return x * self.kernel.sum(dims, keepdim=True)
        filtered = torch.fft.rfftn(x, dim=dims) * transfer
        return torch.fft.irfftn(filtered, s=x.shape[-self.ndim :], dim=dims)

    def apply(self, x: Tensor) -> Tensor:
        return self._filter(x, self._transfer(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self._transfer(y).conj())

    def torchpd_gram(self, x: Tensor) -> Spectrum:
        transfer = self._transfer(x)
        return Spectrum("fourier", transfer.real.square() + transfer.imag.square(), self.ndim)
