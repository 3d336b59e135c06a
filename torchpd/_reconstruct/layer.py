"""`TVReconstruct`: TV-regularized least squares, stated as a problem for Algorithm 2."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import dot, positive_or, spread
from .._base.host import without_autocast
from .._base.spectrum import shared_basis
from .._denoise import (
    NEGATIVE_WEIGHT,
    Geometry,
    TVLayer,
    Variant,
    Weight,
    checked_signal,
    checked_weight,
    in_memory_format_of,
    warn_if_colours_come_last,
)
from .._methods.planning import Recipe
from .._methods.problem import Block, Problem
from .._solution import Callback, Solution
from .._torch.eager import eagerly, solve_eagerly
from .._torch.layer import checked_start, initial_point
from .._torch.options import Defaults, Options, one_of, resolved
from .._torch.part_checks import adjoint_fault, blame
from ..operators import Function, Operator, Scaling
from ..operators._composite import as_operator
from ..terms import LeastSquares

_DEFAULTS = Defaults(tol=(1e-4, 1e-6), backward_tol=(1e-2, 1e-3), max_iter=20_000)
RECONSTRUCTION_METHODS = one_of("auto", "fft", "linearized")


def _measurement(operator: object) -> Operator:
    forward, adjoint = getattr(operator, "A", None), getattr(operator, "A_adjoint", None)
    if callable(forward) and callable(adjoint):
        return Function(forward, adjoint)  # a deepinv physics
    if isinstance(operator, Tensor):
        raise TypeError(
            "operator must say what its tensor means; wrap it in torchpd.operators.Convolution, "
            "Mask or Dense"
        )
    return as_operator("operator", operator)


def _problem_ndim(K: Operator, zero: Tensor, geometry: Geometry) -> int:
    least = geometry.ndim + geometry.coupled
    if zero.ndim < least:
        raise ValueError(
            f"the signal needs at least {least} dimensions, got shape {tuple(zero.shape)}"
        )
    if K.input_ndim is None and isinstance(K, Function):  # it may mix channels
        return max(least, zero.ndim - 1)
    return max(least, K.input_ndim or 0)


@eagerly
def solve_reconstruction(
    measured: Tensor,
    operator: object,
    weight: Weight,
    variant: Variant,
    options: Options,
    warm_start: Solution | Tensor | None = None,
    callback: Callback | None = None,
) -> Solution:
    geometry, method = variant.geometry, variant.method
    if variant.is_bounded or isinstance(weight, tuple):
        raise ValueError("lower, upper and a weight per axis are arguments of TVDenoise alone")
    dtype = checked_signal("measured", measured, 1).dtype
    measured, K = measured.to(arguments.working_dtype(dtype)), _measurement(operator)
    arguments.common_device({"measured": measured, **K.torchpd_tensors("operator")})
    K = K.torchpd_converted(lambda tensor: tensor.to(measured))
    with without_autocast(measured.device):
        with torch.no_grad(), blame("operator", measured.shape):
            zero = torch.zeros_like(K.adjoint(measured))
            response = K(torch.ones_like(zero))
            if response.shape[-geometry.ndim :] != measured.shape[-geometry.ndim :]:
                raise ValueError(f"it gives measurements of shape {tuple(response.shape)}")
        measured = K.torchpd_observed(measured)
        with torch.no_grad():
            measured_like = measured + 0 * response
        batch_ndim = zero.ndim - _problem_ndim(K, zero, geometry)
        warn_if_colours_come_last("TVReconstruct", zero.shape, geometry.ndim)
        weight = checked_weight(weight, zero.shape, zero, geometry)
        # TV ignores constants. Taking the best one out keeps tolerances relative to the contrast.
        energy = positive_or(dot(response, response, batch_ndim), 1.0)
        fit = dot(response, measured_like, batch_ndim) / energy
        offset = spread(fit.nan_to_num(0.0, 0.0, 0.0), zero)
        fidelity = LeastSquares(K, measured - K(offset + zero))
        D = geometry.difference()
        # The data term is kept exactly if a transform diagonalizes it, and otherwise linearized.
        gram, laplacian = K.torchpd_gram(zero), D.torchpd_gram(zero)
        with_laplacian = gram is not None and shared_basis(gram, laplacian) is not None
        apart = gram is not None and not with_laplacian
        linearized = method == "linearized" or (method == "auto" and apart)
        exact = with_laplacian or (linearized and gram is not None)
        field = D(zero)
        blocks = (
            Block(Scaling(-1.0), field, batch_ndim, term=geometry.term(geometry.as_field(weight))),
            Block(D, zero, batch_ndim, **{"term" if exact else "smooth": fidelity}),
        )
        faults = [(weight < 0, NEGATIVE_WEIGHT)]
        if not K.torchpd_is_built_in():
            faults.append(adjoint_fault("operator", K, zero, batch_ndim))
        x, dual = initial_point(warm_start)
        x = checked_start("warm_start.x", x, zero.shape, zero)
        x = zero if x is None else x - offset
        dual = checked_start("warm_start.dual", dual, field.shape, zero)

        def present(solution: Solution) -> Solution:
            x = (solution.x[1] + offset).to(dtype)
            x = in_memory_format_of(measured, x) if measured.ndim == x.ndim else x
            return solution._replace(x=x, dual=solution.dual.detach().to(dtype))

        recipe = Recipe("LADMM", "linearized" if linearized else "exact", over_relax=exact)
        problem, settings = Problem(blocks, None), resolved(options, _DEFAULTS, zero.dtype, zero)
        return solve_eagerly(
            "TVReconstruct", problem, recipe, faults, ((D(x), x), dual), settings, present, callback
        )


class TVReconstruct(TVLayer):
    """Minimizes ½‖Kx − measured‖² + Σ weight·|Dx|. The arguments are those of `TVDenoise`,
    without bounds, a weight per axis and `method="chains"`.

    K is an operator from `torchpd.operators`, a (forward, adjoint) pair of callables, or an object
    with methods `A` and `A_adjoint`. For the last two, only the first dimension is a batch.
    `tol` bounds the relative KKT residual.
    """

    _checks = {**TVLayer._checks, "method": RECONSTRUCTION_METHODS}

    def forward(self, measured: Tensor, operator: object, weight: Weight | None = None) -> Tensor:
        """The reconstruction. `weight` replaces the layer's own for this call."""
        return self.solve(measured, operator, weight).x

    def solve(
        self,
        measured: Tensor,
        operator: object,
        weight: Weight | None = None,
        *,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """The reconstruction with its status, and duals of shape (..., ndim, *shape)."""
        weight = self.weight if weight is None else weight
        arguments = self._variant(), self._options(), warm_start, callback
        return solve_reconstruction(measured, operator, weight, *arguments)
