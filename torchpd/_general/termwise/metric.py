"""A bound of the x-update's curvature that one fast transform inverts.

Each piece's AᵀA is bounded in a common basis. Operators that name no basis are probed with
impulses, which finds those that are shift-invariant away from the border, also across channels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.batch import Scalar, fixed_noise, flatten, norm, on_grid, ratio, spread
from ..._base.host import any_true
from ..._base.krylov import LinearMap
from ..._base.spectrum import Spectrum
from ...operators import Operator

_MOST_CHANNELS = 4  # each takes a probe, and their number cubed is the cost of an inverse
_RIDGE = 1e-4  # of a probed bound's largest value, for what the border adds
_POWER_STEPS, _POWER_MARGIN = 8, 1.1
_MOST_INFLATION = 2.0  # a probed bound that needs more is no better than the norm
_EXACT_ULPS = 200
_FLOOR_ULPS = 16  # of the largest curvature, for moves that no piece sees


class Bounds:
    """Attributes:
    values: Per operator, numbers that broadcast against the transformed x. With `channels`,
        they are matrices in two last dimensions.
    squared_norms: Per operator and problem.
    """

    def __init__(
        self, operators: Sequence[Operator], zero: Tensor, batch_ndim: int, may_sync: bool
    ) -> None:
        self.zero, self.batch_ndim, self.may_sync = zero, batch_ndim, may_sync
        grams = [A.torchpd_gram(zero) or self._as_multiple(A) for A in operators]
        bases, own = {gram.basis for gram in grams if gram}, zero.shape[batch_ndim:]
        self.basis = next((name for name in ("fourier", "cosine") if name in bases), "pixel")
        self.ndim = max((gram.ndim for gram in grams if gram), default=0)
        if self.basis == "pixel" and None in grams and zero.numel():
            self.basis, self.ndim = (
                "fourier",
                len(own) - (len(own) > 1 and own[0] <= _MOST_CHANNELS),
            )
        foreign = [g is None or g.basis not in ("any", "pixel", self.basis) for g in grams]
        probes = self.basis == "fourier" and any(foreign)
        if probes and own[: -self.ndim].numel() > _MOST_CHANNELS:
            self.ndim = len(own)
        self.channels = own[: -self.ndim].numel() if probes else 1
        self.dims = tuple(range(-self.ndim, 0))
        pairs = zip(operators, grams, foreign, strict=True)
        self.values = [self._probed(A) if f and probes else self._known(A, g) for A, g, f in pairs]
        self.squared_norms = [self._largest(values) for values in self.values]

    @property
    def is_matrix(self) -> bool:
        return self.channels > 1

    def _as_multiple(self, A: Operator) -> Spectrum | None:
        """Orthogonal transforms and tight frames have a number as their AᵀA."""
        if not self.may_sync:
            return None
        noise, count = fixed_noise(self.zero, self.batch_ndim), self.batch_ndim
        image = A.adjoint(A(noise))
        factor = spread(ratio(norm(image, count), norm(noise, count)), noise)
        return None if self._differ(image, factor * noise) else Spectrum("any", factor)

    def _differ(self, found: Tensor, expected: Tensor) -> bool:
        error, size = norm(found - expected, self.batch_ndim), norm(found, self.batch_ndim)
        return any_true(error > _EXACT_ULPS * torch.finfo(error.dtype).eps * size)

    def _full(self, values: Scalar) -> Tensor:
        """From numbers that broadcast against x."""
        tensor = self.zero.new_zeros((1,) * self.zero.ndim) + values
        if not self.is_matrix:
            return tensor
        channels = self.zero.shape[self.batch_ndim : -self.ndim]
        shape = *tensor.shape[: self.batch_ndim], *channels, *tensor.shape[-self.ndim :]
        diagonal = tensor.expand(shape).flatten(self.batch_ndim, -self.ndim - 1)
        return torch.diag_embed(diagonal.movedim(self.batch_ndim, -1))

    def _known(self, A: Operator, gram: Spectrum | None) -> Tensor:
        if gram and gram.basis in ("any", self.basis):
            return self._full(gram.values)
        return self._full(spread(A.torchpd_squared_norm(self.zero, self.batch_ndim), self.zero))

    def _largest(self, values: Tensor) -> Tensor:
        sizes = values.detach().abs().sum(-1) if self.is_matrix else values.detach().abs()
        return on_grid(flatten(sizes, self.batch_ndim).amax(-1))

    def _symbol(self, A: Operator) -> Tensor:
        shape, count = self.zero.shape[-self.ndim :], self.batch_ndim
        centre, columns = [size // 2 for size in shape], []
        for channel in range(self.channels):
            impulse = self.zero.new_zeros(self.channels, *shape)
            impulse[(channel, *centre)] = 1
            image = A.adjoint(A(impulse.view(self.zero.shape[count:]).expand_as(self.zero)))
            columns.append(
                torch.fft.rfftn(image.roll([-c for c in centre], self.dims), dim=self.dims)
            )
        if not self.is_matrix:
            return columns[0].abs()
        flat = [c.flatten(count, -self.ndim - 1).movedim(count, -1) for c in columns]
        return (symbol := torch.stack(flat, -1)).add(symbol.mH) / 2

    def _probed(self, A: Operator) -> Tensor:
        symbol, count = self._symbol(A), self.batch_ndim
        vector = fixed_noise(self.zero, count)
        if self.may_sync and not self._differ(A.adjoint(A(vector)), self.times(symbol)(vector)):
            return symbol
        symbol = symbol + self._full(spread(_RIDGE * self._largest(symbol), self.zero))
        with torch.no_grad():
            divide = self.inverse(symbol)
            for _ in range(_POWER_STEPS):
                before, vector = vector, divide(A.adjoint(A(vector)))
                vector = ratio(vector, spread(norm(vector, count), vector))
            image = A(before)
            own = flatten(before * self.times(symbol)(before), count).sum(-1)
            excess = ratio(norm(image, count).square(), own)
            factor = torch.where(excess > 1, on_grid(_POWER_MARGIN * excess), 1)
            fits = (excess <= _MOST_INFLATION) & (own > 0)
        if self.may_sync and not any_true(~fits):
            return spread(factor, symbol) * symbol
        plain = self._known(A, None)
        return torch.where(spread(fits, symbol), spread(factor, symbol) * symbol, plain)

    def times(self, values: Tensor) -> LinearMap:
        """The map that has these values in the basis."""
        if self.basis == "pixel":
            return values.mul
        if self.basis == "cosine":
            return Spectrum("cosine", 1 / values, self.ndim).divide
        shape, count = self.zero.shape[-self.ndim :], self.batch_ndim
        if self.is_matrix:
            values = values.movedim((-2, -1), (count, count + 1)).contiguous()

        def apply(x: Tensor) -> Tensor:
            found = torch.fft.rfftn(x, dim=self.dims)
            if self.is_matrix:
                found = found.flatten(count, -self.ndim - 1).unsqueeze(count)
                found = (values * found).sum(count + 1)
            else:
                found = values * found
            return torch.fft.irfftn(found, shape, self.dims).view(x.shape)

        return apply if self.zero.numel() else torch.zeros_like

    def inverse(self, values: Tensor) -> LinearMap:
        floor = _FLOOR_ULPS * torch.finfo(self.zero.dtype).eps * self._largest(values)
        floor = torch.where(floor > 0, floor, math.inf)
        if self.is_matrix:
            total = values + self._full(spread(floor, self.zero))
            return self.times(torch.linalg.inv_ex(total)[0])
        return self.times(1 / (values + spread(floor, values)))

    def combined(self, weights: Sequence[Tensor]) -> LinearMap:
        """The inverse of the operators' bounds, each with a weight per problem."""
        parts = [spread(w, values) * values for w, values in zip(weights, self.values, strict=True)]
        return self.inverse(sum(parts[1:], parts[0]))
