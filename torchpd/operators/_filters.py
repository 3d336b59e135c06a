"""Filters that mix channels, and the convolution modules that are such filters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._base import arguments, linalg
from .._base.batch import Scalar, entry_bound, zeroed
from .._base.part import Convert
from .._base.spectrum import Spectrum
from ._stencil import Convolution


class FilterBank(Convolution):
    """As `F.conv1d`, `2d` or `3d` with padding="same": (..., in, *shape) → (..., out, *shape).

    `weight` has shape (out, in, *kernel) and is not flipped. `boundary` says how x continues:
    "periodic", "zeros" or "reflect".
    """

    _fitting = ("zeros", "periodic")
    # A module was once a plain function, and released fixed steps must not learn more about it.
    hides_spectrum = False

    def __init__(self, weight: Tensor, boundary: str = "periodic") -> None:
        self.weight = arguments.real_tensor("weight", weight, 3, "(out, in, *kernel)")
        self.boundary = arguments.choice("boundary", boundary, ("periodic", "zeros", "reflect"))
        self.ndim = weight.ndim - 2
        self.input_ndim = self.output_ndim = weight.ndim - 1

    @property
    def kernel(self) -> Tensor:  # type: ignore[override]
        """The filters as `Convolution` takes them."""
        return self.weight.flip(list(range(-self.ndim, 0)))

    @property
    def _stored(self) -> Tensor:
        return self.weight

    def _mixed(self, transfer: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """Per frequency, the (out, in) matrix of `transfer` or its transpose times x's channels."""
        channels = -self.ndim - 1
        transfer = transfer.transpose(0, 1) if transposed else transfer
        if x.shape[channels : -self.ndim] != transfer.shape[1:2]:
            raise ValueError(
                f"a weight of shape {tuple(self.weight.shape)} needs {transfer.shape[1]} channels "
                f"in dimension {channels}, before those of the signal; add it with unsqueeze"
            )
        if transfer.shape[1] == 1:
            return x * transfer[:, 0]
        return (x.unsqueeze(channels - 1) * transfer).sum(channels)

    def torchpd_transfer(self, x: Tensor) -> Spectrum | None:
        return None  # it is a matrix per frequency

    def torchpd_gram(self, x: Tensor) -> Spectrum | None:
        """Known only for one input channel, where it is the sum of the filters' squared spectra."""
        is_known = self.weight.shape[1] == 1 and not self.hides_spectrum
        if not (is_known and (transfer := super().torchpd_transfer(x))):
            return None
        return transfer._replace(values=transfer.squared().values.sum((0, 1)))  # type: ignore[union-attr]

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        """If periodic, the largest squared singular value of the matrices of all frequencies."""
        if self.boundary != "periodic" or self.hides_spectrum:
            return super().torchpd_squared_norm(x, batch_ndim)
        transfer = self._transfer(x.shape[-self.ndim :], x.real.dtype).detach()
        if min(self.weight.shape[:2]) == 1:
            squares = transfer.abs().square().sum((0, 1))
        else:
            matrices = zeroed(transfer.movedim((0, 1), (-2, -1)))
            squares = linalg.svd(matrices)[1][..., 0].square()
        return entry_bound(squares, x, batch_ndim, upper=True)


class ModuleBank(FilterBank):
    """A convolution module as a bank. It reads the weight anew, since `.to()` may replace it."""

    def __init__(self, module: Any) -> None:
        self.module, self.ndim = module, len(module.stride)
        self.boundary = module.padding_mode.replace("circular", "periodic")
        self.input_ndim = self.output_ndim = self.ndim + 1

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return self.module.weight

    def plain(self) -> FilterBank:
        """A `FilterBank` with the module's current weight."""
        bank = FilterBank(self.weight, self.boundary)
        bank.hides_spectrum = True
        return bank

    def torchpd_members(self) -> Iterator[tuple[str, object]]:
        yield "weight", self.weight

    def torchpd_converted(self, convert: Convert) -> Any:
        return self.plain().torchpd_converted(convert)
