"""Quadratic terms. Each serves as a smooth term or in the place of a proximable one."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base import arguments, linalg
from .._base.batch import Scalar, entry_bound, eps_of, matvec, on_grid, zeroed
from .._base.host import is_plain
from .._base.krylov import largest_eigenvalue
from .._base.part import Convert
from .._base.rounding import PRODUCT_ULPS
from .._base.spectrum import Spectrum
from ._base import Misfit, Proximable, QuadraticForm

NEGATIVE_SHARE = 2e-5  # of ‖Q‖: a Q computed in float32 may have eigenvalues this negative


def is_indefinite(Q: Tensor, eps: float) -> Tensor:
    """Whether a symmetric Q is indefinite beyond rounding. A non-finite one is not."""
    Q = Q.detach()
    # A dominant diagonal spares the factorization, where looking costs no wait for a device.
    if Q.is_cpu and is_plain(Q) and (2 * Q.diagonal(0, -2, -1) >= Q.abs().sum(-1)).all():
        return Q.new_zeros(Q.shape[:-2], dtype=torch.bool)
    margin = max(NEGATIVE_SHARE, 2 * eps) * torch.linalg.matrix_norm(Q)
    failed = linalg.cholesky(Q + margin[..., None, None] * linalg.identity(Q))[1]
    return failed & (margin > 0) & margin.isfinite()


INDEFINITE = (
    "Q is not positive semidefinite, so the problem is not convex; "
    "build it as L @ L.mT or add a multiple of the identity"
)


class Quadratic(QuadraticForm):
    """½xᵀQx + cᵀx, for Q of shape (..., n, n) with a positive semidefinite symmetric part."""

    _symmetric = False

    def __init__(self, Q: Tensor, c: Tensor | None = None) -> None:
        arguments.real_tensor("Q", Q, 2, "(..., n, n)")
        if Q.shape[-1] != Q.shape[-2]:
            raise ValueError(f"Q must have shape (..., n, n), got {tuple(Q.shape)}")
        if c is not None and arguments.real_tensor("c", c, 1).shape[-1] != Q.shape[-1]:
            raise ValueError(f"c must have shape (..., {Q.shape[-1]}) like Q, got {tuple(c.shape)}")
        self.Q, self.c = Q, c
        self._eps = eps_of(Q) if Q.is_floating_point() else 0.0

    def torchpd_converted(self, convert: Convert) -> Quadratic:
        clone = super().torchpd_converted(convert)
        if not self._symmetric and clone.Q.dtype in (torch.float32, torch.float64):
            # Once per solve, and in the solve's own graph. An infinite c fails as NaN does.
            clone.Q, clone._symmetric = (clone.Q + clone.Q.mT) / 2, True
            clone.c = None if clone.c is None else clone.c.where(~clone.c.isinf(), torch.nan)
        return clone

    def value(self, x: Tensor) -> Tensor:
        return (x * (matvec(self.Q, x) / 2 + (0 if self.c is None else self.c))).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        slope = matvec(self.Q, x)
        if not self._symmetric:
            slope = (slope + matvec(self.Q.mT, x)) / 2
        return slope if self.c is None else slope + self.c

    def torchpd_hessian(self, v: Tensor) -> Tensor:
        return matvec(self.Q, v)

    def torchpd_hessian_matrix(self, x: Tensor) -> Tensor:
        return self.Q

    def _eigenvalues(self) -> Tensor | None:
        """The eigenvalues of Q, rising; None if Q is too large for that."""
        if self.Q.shape[-1] > linalg.LARGEST_DENSE_SIDE:
            return None
        return linalg.eigenvalues(zeroed(self.Q.detach()))

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar:
        values = self._eigenvalues()
        if values is None:
            return on_grid(largest_eigenvalue(self.torchpd_hessian, x, batch_ndim))
        return on_grid(values[..., -1].clamp(min=0))

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        values = self._eigenvalues()
        if values is None:
            return 0.0
        clear = values[..., 0] > PRODUCT_ULPS * eps_of(x) * values[..., -1]
        return torch.where(clear, 1 / on_grid(1 / values[..., 0]), 0)

    def torchpd_example(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.Q.shape[-1])

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        yield from super().torchpd_faults()
        if self._symmetric:  # as the copy is that a solve makes
            yield is_indefinite(self.Q, self._eps), INDEFINITE


def precision_of(term: Quadratic) -> float:
    """The machine epsilon of the dtype that Q came in; zero for integers."""
    return term._eps


class SymmetricQuadratic(Quadratic):
    """For a Q that is known to be symmetric, which saves a product per gradient."""

    _symmetric = True


def _squares(values: Tensor) -> Tensor:
    """The squared magnitudes, with a derivative at zero also for complex values."""
    return (values * values.conj()).real


class SquaredDistance(QuadraticForm, Proximable):
    """½ Σ weight·|x − target|²; both broadcast against x."""

    separable = True
    _non_negative = ("weight",)
    _shaped_like_x = "target"

    def __init__(self, target: float | Tensor = 0.0, *, weight: float | Tensor = 1.0) -> None:
        self.target = arguments.number_or_tensor("target", target, or_complex=True)
        self.weight = arguments.coefficient("weight", weight)

    def value(self, x: Tensor) -> Tensor:
        return (self.weight * _squares(x - self.target)).sum(-1) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.torchpd_hessian(x - self.target)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        curvature = step * self.weight
        return v + curvature / (1 + curvature) * (self.target - v)

    def torchpd_hessian(self, v: Tensor) -> Tensor:
        return v if isinstance(self.weight, float) and self.weight == 1 else self.weight * v

    def torchpd_hessian_spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum.diagonal(self.weight)

    def torchpd_hessian_matrix(self, x: Tensor) -> Tensor:
        return torch.diag_embed(self.weight * x.new_ones(x.shape[-1]))

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar:
        return entry_bound(self.weight, x, batch_ndim, upper=True)

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        return entry_bound(self.weight, x, batch_ndim, upper=False)


class LeastSquares(Misfit, QuadraticForm):
    """½‖Ax − b‖², for a matrix or an operator A."""

    def value(self, x: Tensor) -> Tensor:
        return _squares(self._residual(x)).flatten(-(self.A.output_ndim or 1)).sum(-1) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.A.adjoint(self._residual(x))

    def torchpd_hessian(self, v: Tensor) -> Tensor:
        return self.A.adjoint(self.A(v))

    def torchpd_hessian_spectrum(self, x: Tensor) -> Spectrum | None:
        return self.A.torchpd_gram(x)

    def torchpd_hessian_matrix(self, x: Tensor) -> Tensor | None:
        matrix = self.A.torchpd_matrix(x)
        return None if matrix is None else matrix.mT @ matrix

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        spectrum = self.A.torchpd_gram(x)
        if spectrum is not None:
            return entry_bound(spectrum.values, x, batch_ndim, upper=False)
        matrix = self.A.torchpd_matrix(x) if x.ndim == batch_ndim + 1 else None
        if matrix is None or matrix.shape[-2] < matrix.shape[-1]:
            return 0.0
        return Quadratic(matrix.mT @ matrix).torchpd_modulus(x, batch_ndim)
