"""`TVReconstruct`: its arguments, and the choice of a method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .._base.precision import full_precision, keep_precision_backward
from .._denoise import Geometry, TVLayer, Variant, Weight
from .._solution import Callback, Solution
from .._torch.entry import entry
from .._torch.options import Defaults, Options, one_of, resolved
from .._torch.solver import Pair
from .._torch.stated import Family, register, solve_stated
from .losses import LOSSES
from .running import solve_proximally
from .splitting import solve_by_splitting
from .statement import Arguments, Statement, checked_statement

_DEFAULTS = Defaults(tol=(1e-4, 1e-6), backward_tol=(1e-3, 1e-4), max_iter=20_000)
RECONSTRUCTION_METHODS = one_of("auto", "proximal", "fft", "linearized")
LOSS_NAMES = one_of(*LOSSES)


def _statement(call: Any) -> Statement:
    given, (geometry, *rest) = call
    return checked_statement(Arguments(*given), Variant(Geometry(*geometry), *rest).checked())


def _blank(call: Any, options: Options, start: Pair) -> Solution:
    return (stated := _statement(call)).presented(stated.zeros())


def _solve(call: Any, options: Options, start: Pair, callback: Callback | None) -> Solution:
    stated = _statement(call)
    like, method = stated.zero.real, stated.variant.method
    settings, extras = resolved(options, _DEFAULTS, like.dtype, like), stated.extras()
    if extras and method in ("fft", "linearized"):
        raise ValueError(f'{extras[0]} needs method="proximal" or "auto", got method={method!r}')
    # Trained networks depend on the iterates of Algorithm 2.
    proximal = method == "proximal" or (method == "auto" and (extras or settings.may_reroute))
    with full_precision(like.device):
        solve = solve_proximally if proximal else solve_by_splitting
        solution = solve(stated, settings, None if start.x is None else start, callback)
    if settings.unrolled:
        keep_precision_backward(solution.x)
    return solution


register("reconstruct", Family(_solve, _blank))


class TVReconstruct(TVLayer):
    """Minimizes Σ data_weight·loss(Kx, measured) + Σ weight·|Dx|.

    K is an operator from `torchpd.operators`, a linear callable, a (forward, adjoint) pair, or an
    object with methods `A` and `A_adjoint`. For the last three, only the first dimension is a
    batch. The image is complex if the adjoint's result is.

    Args:
        loss: "squares" is ½|Kx − measured|², "l1" is |Kx − measured|, and "poisson" is
            Kx − measured·log Kx, which implies x ≥ 0.
        method: "proximal" (Algorithm 1 with the TV prox), "fft" or "linearized" (Algorithm 2, for
            plain real least squares), or "auto".
        **options: The options of every layer. `tol` bounds the relative KKT residual.

    The other arguments are those of `TVDenoise`.
    """

    _checks = {**TVLayer._checks, "method": RECONSTRUCTION_METHODS, "loss": LOSS_NAMES}
    loss = "squares"  # also of layers that were pickled without one

    def __init__(
        self,
        weight: Weight,
        *,
        ndim: int = 2,
        isotropic: bool = False,
        boundary: str = "periodic",
        couple_channels: bool = False,
        axis_weights: Sequence[float] | None = None,
        lower: float | None = None,
        upper: float | None = None,
        loss: str = "squares",
        learn_weight: bool = False,
        method: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(
            weight,
            ndim=ndim,
            isotropic=isotropic,
            boundary=boundary,
            couple_channels=couple_channels,
            axis_weights=axis_weights,
            lower=lower,
            upper=upper,
            learn_weight=learn_weight,
            method=method,
            **options,
        )
        self.loss = loss

    def forward(
        self,
        measured: Tensor,
        operator: object,
        weight: Weight | None = None,
        *,
        data_weight: float | Tensor | None = None,
    ) -> Tensor:
        """The reconstruction. `weight` replaces the layer's own for this call.

        `data_weight` multiplies each measurement's loss; where it is zero, NaN is ignored.
        """
        return self.solve(measured, operator, weight, data_weight=data_weight).x

    @entry
    def solve(
        self,
        measured: Tensor,
        operator: object,
        weight: Weight | None = None,
        *,
        data_weight: float | Tensor | None = None,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The reconstruction with its status, and duals of shape (..., ndim, *shape)."""
        weight = self.weight if weight is None else weight
        given = Arguments(measured, operator, weight, data_weight, self.loss)
        call = given, self.torchpd_variant()
        return solve_stated("reconstruct", call, self._options(), warm_start, callback)
