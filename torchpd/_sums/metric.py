"""A bound of the x-update's curvature that one fast transform inverts.

Each piece's AᵀA is bounded in a common basis. Operators that name no basis are probed with
impulses, which finds those that are shift-invariant away from the border, also across channels.
One that takes many channels to a few adds a matrix of low rank per frequency.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import (
    Scalar,
    dot,
    eps_of,
    fixed_noise,
    flatten,
    norm,
    on_grid,
    ratio,
    spread,
    total,
)
from .._base.host import any_true
from .._base.krylov import POWER_MARGIN, LinearMap
from .._base.rounding import SUM_ULPS
from .._base.spectrum import Spectrum, dct, inverse_dct
from .._base.trees import tree_map
from ..operators import Operator

_MOST_CHANNELS = 4  # each takes a probe, and their number cubed is the cost of an inverse
_RIDGES = 0.05, 1e-3  # of a probed bound's largest value, for what the border adds
_EXCESS_STEPS = 8  # of power iteration
_CHEBYSHEV_STEPS, _STABLE = 16, 1.03  # the iteration diverges from an excess of 4 / (2 + 1.8)
_MOST_INFLATION = 2.0  # a probed bound that needs more is no better than the norm
_EXACT_ULPS = 200
_LONGEST_MATRIX = 256  # along a shorter axis, a product is quicker than a cosine transform by FFT


def _cosine_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal discrete cosine transform as a matrix."""
    index = torch.arange(size, device=like.device)
    turns = (index.outer(2 * index + 1) % (4 * size)).to(like.dtype)  # reduced while still exact
    return (turns * (math.pi / (2 * size))).cos() * (
        (1 + (index[:, None] > 0)).to(like) / size
    ).sqrt()


def _inverted(matrices: Tensor, least: float) -> Tensor:
    """Gauss-Jordan on many tiny definite matrices at once; LAPACK would take one after another.

    A pivot below `least` gives NaN.
    """
    rows = [list(row) for row in matrices.movedim((-2, -1), (0, 1)).contiguous()]
    for k, pivot in enumerate(rows):
        share = (1 / pivot[k].real).where(pivot[k].real > least, math.nan).to(matrices.dtype)
        pivot[:] = [share if j == k else share * entry for j, entry in enumerate(pivot)]
        for row in rows[:k] + rows[k + 1 :]:
            factor = -row[k]
            row[:] = [
                factor * p if j == k else row[j].addcmul(factor, p) for j, p in enumerate(pivot)
            ]
    return torch.stack([torch.stack(row) for row in rows]).movedim((0, 1), (-2, -1))


def _with_rank_one(divide: LinearMap, column: Tensor, weight: Tensor, dim: int) -> LinearMap:
    """By Sherman and Morrison, the inverse after adding weight·column·columnᴴ along `dim`."""
    solved = divide(column)
    row = solved.conj_physical()
    solved = solved * (weight / (1 + weight * (row * column).sum(dim, True).real))
    return lambda found: divide(found).addcmul(solved, (row * found).sum(dim, True), value=-1)


class GramBounds:
    """Upper bounds of each operator's AᵀA, all diagonal in one basis.

    Attributes:
        values: Per operator, numbers that broadcast against the transformed x. With `channels`,
            they are matrices in two last dimensions.
        squared_norms: Per operator and problem.
        columns: Per operator, those of Aᵀ in the basis, if they are few. `combined` then takes
            them, and not the operator's values.
    """

    def __init__(
        self,
        operators: Sequence[Operator],
        zero: Tensor,
        batch_ndim: int,
        may_sync: bool,
        probes: bool = True,
        prefers_fourier: bool = False,
    ) -> None:
        """`probes` lets it find unknown spectra, which works only under the FFT.

        With `prefers_fourier` that counts for more than an exact cosine transform of differences:
        a blur that is bounded by its norm alone takes many times the iterations.
        """
        self.zero, self.batch_ndim, self.may_sync = zero, batch_ndim, may_sync
        self._cosines: dict[int, Tensor] = {}
        grams = self.grams = [A.torchpd_gram(zero) or self._as_multiple(A) for A in operators]
        known = [gram for gram in grams if gram]
        bases = {gram.basis for gram in known}
        if prefers_fourier and probes and "cosine" in bases and None in grams:
            bases = {"fourier"}
        self.basis = next((name for name in ("fourier", "cosine") if name in bases), "pixel")
        self.ndim, self.channels = max([0, *[gram.ndim for gram in known]]), 1
        self.columns = [self._columns(A, probes) for A in operators]
        if any(self.columns):
            self.basis, self.ndim, probes = "fourier", zero.ndim - batch_ndim - 1, False
        is_probed = self._prepare_probes() if probes else [False] * len(grams)
        self.dims = tuple(range(-self.ndim, 0))
        each = zip(operators, grams, is_probed, strict=True)
        self.values = [self._probed(A) if flag else self._known(A, gram) for A, gram, flag in each]
        self.squared_norms = list(map(self._largest, self.values))

    def _prepare_probes(self) -> list[bool]:
        """Which operators to probe: under the FFT, those that it is not known to diagonalize.

        If no operator asks for a transform, this takes the FFT. It also counts the channels.
        """
        shape = self.zero.shape[self.batch_ndim :]
        if self.basis == "pixel" and None in self.grams and self.zero.numel():
            has_channels = len(shape) > 1 and shape[0] <= _MOST_CHANNELS
            self.basis, self.ndim = "fourier", len(shape) - has_channels
        is_probed = [
            self.basis == "fourier" and (gram is None or gram.basis == "cosine")
            for gram in self.grams
        ]
        if any(is_probed):
            if shape[: -self.ndim].numel() > _MOST_CHANNELS:
                self.ndim = len(shape)
            self.channels = shape[: -self.ndim].numel()
        return is_probed

    @property
    def is_matrix(self) -> bool:
        return self.channels > 1

    def to(self, dtype: torch.dtype) -> GramBounds:
        def widened(part: Tensor) -> Tensor:
            return part.detach().to(torch.promote_types(dtype, part.dtype))

        clone = copy.copy(self)
        clone.zero, clone._cosines = self.zero.to(dtype), {}
        clone.values, clone.columns = tree_map(widened, (self.values, self.columns))
        clone.squared_norms = [part.to(dtype) for part in self.squared_norms]
        return clone

    def _as_multiple(self, A: Operator) -> Spectrum | None:
        """AᵀA if it is a number, as for orthogonal transforms and tight frames."""
        if not self.may_sync:
            return None
        noise, count = fixed_noise(self.zero, self.batch_ndim), self.batch_ndim
        image = A.adjoint(A(noise))
        factor = spread(ratio(norm(image, count), norm(noise, count)), noise)
        return None if self._differ(image, factor * noise) else Spectrum("any", factor)

    def _columns(self, A: Operator, probes: bool) -> list[Tensor]:
        """The spectra of Aᵀ's impulse responses, if A is shift-invariant and takes many channels to
        a few; otherwise none.
        """
        zero, count = self.zero, self.batch_ndim
        shape = zero.shape[count + 1 :]
        is_wide = probes and len(shape) >= max(self.ndim, 1) and zero.shape[count] > _MOST_CHANNELS
        if not (is_wide and self.may_sync and zero.numel() and A.torchpd_is_built_in()):
            return []
        if getattr(A, "hides_spectrum", False):
            return []
        image = A(noise := fixed_noise(zero, count))
        if image.shape[count + 1 :] != shape or image.shape[count] > _MOST_CHANNELS:
            return []
        dims, columns = tuple(range(-len(shape), 0)), []
        spectrum = torch.fft.rfftn(noise, dim=dims)
        for channel, expected in enumerate(image.unbind(count)):
            impulse = image.new_zeros(image.shape)
            impulse.flatten(count + 1)[..., channel, 0] = 1
            columns.append(torch.fft.rfftn(A.adjoint(impulse), dim=dims))
            found = torch.fft.irfftn((columns[-1].conj() * spectrum).sum(count), shape, dims)
            if self._differ(found, expected):
                return []
        return columns

    def _differ(self, found: Tensor, expected: Tensor) -> bool:
        """Whether they differ by more than rounding in any problem."""
        error, size = norm(found - expected, self.batch_ndim), norm(found, self.batch_ndim)
        return any_true(error > _EXACT_ULPS * eps_of(error) * size)

    def _full(self, values: Scalar) -> Tensor:
        """Numbers that broadcast against x, in the shape of `values`."""
        tensor = self.zero.new_zeros((1,) * self.zero.ndim) + values
        if not self.is_matrix:
            return tensor
        channels = self.zero.shape[self.batch_ndim : -self.ndim]
        shape = *tensor.shape[: self.batch_ndim], *channels, *tensor.shape[-self.ndim :]
        diagonal = tensor.expand(shape).flatten(self.batch_ndim, -self.ndim - 1)
        return torch.diag_embed(diagonal.movedim(self.batch_ndim, -1))

    def _known(self, A: Operator, gram: Spectrum | None) -> Tensor:
        """A's own spectrum if it is in this basis, and otherwise its squared norm."""
        if gram and gram.basis in ("any", self.basis):
            return self._full(gram.values)
        return self._full(spread(A.torchpd_squared_norm(self.zero, self.batch_ndim), self.zero))

    def _largest(self, values: Tensor) -> Tensor:
        """Per problem, a bound of the largest eigenvalue, rounded up to the grid."""
        sizes = values.detach().abs().sum(-1) if self.is_matrix else values.detach().abs()
        return on_grid(flatten(sizes, self.batch_ndim).amax(-1))

    def _symbol(self, A: Operator) -> Tensor:
        """The spectrum that AᵀA would have if it acted everywhere as it does at the centre."""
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
        """A bound of AᵀA from its symbol, raised until it also covers the border. Failing that, its
        squared norm.
        """
        symbol, count = self._symbol(A), self.batch_ndim
        vector = fixed_noise(self.zero, count)
        times = self._in_pixels(self._multiplier(symbol))
        if self.may_sync and not self._differ(A.adjoint(A(vector)), times(vector)):
            return symbol
        bound, size = self._known(A, None), spread(self._largest(symbol), self.zero)
        for share in _RIDGES:
            raised = symbol + self._full(share * size)
            excess = spread(self._excess(A, raised), symbol)
            fits = excess <= _MOST_INFLATION
            if self.may_sync and not any_true(fits):
                break
            factor = torch.where(excess > 1, on_grid(POWER_MARGIN * excess), 1)
            bound = torch.where(fits, factor * raised, bound)
        # A few plain steps overlook a mode that sits in one corner of a large image.
        excess = spread(self._excess(A, bound, sharp=True), symbol)
        return bound * torch.where(excess > _STABLE, on_grid(POWER_MARGIN * excess), 1)

    @torch.no_grad()
    def _excess(self, A: Operator, values: Tensor, sharp: bool = False) -> Tensor:
        """The largest ratio of AᵀA to these values by power iteration; NaN if they are indefinite.

        `sharp` takes Chebyshev's polynomial, which grows only on the ratios above 1, and fast.
        """
        count, divide = self.batch_ndim, self._in_pixels(self._divider(values, least=0))
        vector = last = fixed_noise(self.zero, count)
        for _ in range(_CHEBYSHEV_STEPS if sharp else _EXCESS_STEPS):
            size = spread(norm(vector, count), vector)
            unit = ratio(vector, size)
            vector = divide(A.adjoint(A(unit)))
            if sharp:
                vector, last = 4 * vector - 2 * unit - last / size, unit
        bounded = self._in_pixels(self._multiplier(values))(vector)
        return norm(A(vector), count).square() / dot(vector, bounded, count)

    def _by_cosines(self, x: Tensor, back: bool) -> Tensor:
        """The cosine transform along the signal's axes, or its inverse."""
        for dim in self.dims:
            if (size := x.shape[dim]) <= _LONGEST_MATRIX and size not in self._cosines:
                self._cosines[size] = _cosine_matrix(size, self.zero)
            if (matrix := self._cosines.get(size)) is None:
                x = (inverse_dct if back else dct)(x, dim)
            elif dim == -1:
                x = x @ (matrix if back else matrix.T)
            else:
                x = ((matrix.T if back else matrix) @ x.flatten(dim + 1)).view(x.shape)
        return x

    def transform(self, x: Tensor) -> Tensor:
        """x in the basis."""
        if self.basis == "pixel" or not x.numel():
            return x
        if self.basis == "cosine":
            return self._by_cosines(x, back=False)
        return torch.fft.rfftn(x.contiguous(), dim=self.dims)  # torch 2.6 refuses an expanded x

    def back(self, found: Tensor) -> Tensor:
        """The inverse of `transform`."""
        if self.basis == "pixel" or not found.numel():
            return found
        if self.basis == "cosine":
            return self._by_cosines(found, back=True)
        return torch.fft.irfftn(found, self.zero.shape[-self.ndim :], self.dims)

    def _multiplier(self, values: Tensor) -> LinearMap:
        """The product with these values, of an x in the basis."""
        if not self.zero.numel():
            return torch.zeros_like
        if not self.is_matrix:
            return values.mul
        count = self.batch_ndim
        first, *others = values.movedim((-2, -1), (count + 1, 0)).contiguous()

        def apply(found: Tensor) -> Tensor:
            channels = found.flatten(count, -self.ndim - 1).split(1, count)
            total = first * channels[0]
            for column, channel in zip(others, channels[1:], strict=True):
                total = total.addcmul(column, channel)
            return total.view(found.shape)

        return apply

    def _in_pixels(self, multiplier: LinearMap) -> LinearMap:
        return lambda x: self.back(multiplier(self.transform(x)))

    def _divider(self, values: Tensor, least: float = -math.inf) -> LinearMap:
        """The inverse of `_multiplier`. A floor keeps the moves that no piece sees finite."""
        floor = SUM_ULPS * eps_of(self.zero) * self._largest(values)
        floor = torch.where(floor > 0, floor, math.inf)
        if self.is_matrix:
            return self._multiplier(_inverted(values + self._full(spread(floor, self.zero)), least))
        return self._multiplier(1 / (values + spread(floor, values)))

    def combined(self, weights: Sequence[Tensor]) -> LinearMap:
        """In the basis, the inverse of the operators' bounds, each with a weight per problem."""
        # Beside its columns, a trace of an operator's norm keeps their updates from cancelling.
        trace = _EXACT_ULPS * eps_of(self.zero)
        listed = list(zip(weights, self.values, self.columns, strict=True))
        parts = [spread(trace * w if own else w, values) * values for w, values, own in listed]
        divide = self._divider(total(parts))
        for weight, _, columns in listed:
            for column in columns:
                divide = _with_rank_one(divide, column, spread(weight, column), self.batch_ndim)
        return divide

    def inverse(self, weights: Sequence[Tensor]) -> LinearMap:
        """The same on x itself."""
        return self._in_pixels(self.combined(weights))
