"""The route of a sum that is TV denoising or TV reconstruction, by the code of those layers."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, eps_of, flatten, tensor_of
from .._base.host import any_true
from .._denoise import Variant, denoised
from .._methods.settings import Settings
from .._reconstruct import Arguments, checked_statement, reconstructed
from .._solution import Solution, Status, report, report_doubt
from .._sums.pieces import Pieces, Route, Start
from .._sums.splitting import link_of
from .._torch.layer import poison
from .._torch.solver import Pair
from ..operators import Identity
from .tv_pieces import Fit, Limits, TVSum, constant_along, quotient, sorted_pieces

# `TVDenoise`'s default `backward_tol` in float32 over ours. Below its own it costs much more.
_DENOISING_SLACK = 3
_SURE_GAP, _LIKELY_GAP = 1e-7, 1e-9  # which isotropic denoising reaches always, and mostly
_LEFT_OUT = (
    "have a loss that uses the dual of a TV or l1 term or of a bound, which need not be unique, "
    "and the gradient leaves it out: use x or the objective instead, or detach the dual"
)
# An image and a weight, for ½ Σ weight·(x − image)². The weight is constant within each signal.
Distance = tuple[Tensor, Scalar]


def _as_distance(fits: list[Fit], zero: Tensor, dims: range) -> Distance | None:
    """Returns what the fits add up to, but for a constant. `dims` are those of one signal."""
    total: Any = 0
    for fit in fits:
        if fit.loss != "squares" or fit.gain is None:
            return None
        if (own := constant_along(fit.weight * fit.gain * fit.gain, dims)) is None:
            return None
        total = total + own
    if any_true(tensor_of(total <= 0)):
        return None
    shares = [fit.weight * fit.gain / total * fit.measured for fit in fits]  # type: ignore[operator]
    return sum(shares, zero), total


class _RecognizedTV(NamedTuple):
    """It is denoising if there is a `distance`, and otherwise a reconstruction with one fit."""

    stated: Pieces
    fits: list[Fit]
    tv: TVSum
    limits: list[Limits]
    variant: Variant
    distance: Distance | None

    def _denoise(self, distance: Distance, start: Pair, settings: Settings) -> Solution:
        """Solves the problem divided by the distance's weight, which scales its dual."""
        (image, scale), stated, own = distance, self.stated, settings
        weight = self.tv.weight(scale)
        if isinstance(scale, Tensor):
            scale = self.tv.geometry.as_field(scale.detach().expand_as(image))
        if start.dual is not None:
            start = Pair(start.x, start.dual / scale)
        if image.dtype == torch.float32 and not stated.has_backward_tol:
            own = own._replace(backward_tol=_DENOISING_SLACK * own.backward_tol)
        # The stencil may take very long for the last digits, which a reconstruction then finishes.
        if may_stall := self.tv.geometry.group_dims and own.tol < _SURE_GAP:
            own = own._replace(tol=max(own.tol, _LIKELY_GAP))
        found = denoised(stated.layer, image, weight, self.variant, start, own)
        if may_stall and any_true(found.residual > settings.tol):
            given = Arguments(image, Identity(), weight, None, "squares")
            start = Pair(found.x.detach(), found.dual.detach())
            found, _ = self._reconstruct(given, start, None, settings)
        x, dual, status, *rest = found
        if status.ndim > stated.batch_ndim:  # a problem has several signals, which fail together
            status, *rest = [flatten(part, stated.batch_ndim).amax(-1) for part in (status, *rest)]
            if any_true(broken := status == int(Status.NOT_FINITE)):
                x, dual = poison(broken, x), poison(broken, dual)
        return Solution(x, dual * scale, status, *rest)

    def _reconstruct(
        self, given: Arguments, start: Pair, slope: Tensor | None, settings: Settings
    ) -> tuple[Solution, Tensor]:
        """Solves it. The first and the returned slope are those of the loss without its weight."""
        stated = checked_statement(given, self.variant)._replace(
            batch_ndim=self.stated.batch_ndim, layer=self.stated.layer, slope=slope
        )
        return reconstructed(stated, start, settings)

    def _run(self, start: Start, settings: Settings) -> tuple[Solution, Any]:
        """Returns the TV layer's solution, and for a reconstruction the slope of its loss."""
        pieces, fit = self.stated.pieces, self.fits[0]
        duals = start.duals or [None] * len(pieces)
        with torch.no_grad():
            first = Pair(start.variables[0] if start.variables else None, self.tv.joined(duals))
            own = duals[fit.place] if fit.loss == "l1" else None
            slope = None if own is None else quotient(-own, fit.weight)
        if self.distance:
            return self._denoise(self.distance, first, settings), None
        measured, weight = pieces[fit.place].zero + fit.measured, self.tv.weight(1.0)
        data_weight = fit.weight if isinstance(fit.weight, Tensor) or fit.weight != 1 else None
        given = Arguments(measured, fit.K, weight, data_weight, fit.loss)
        return self._reconstruct(given, first, slope, settings)

    def _unbalanced(self, duals: dict[int, Tensor]) -> Any:
        """Returns what the adjoints of the other pieces' duals have to add up to."""
        return -sum(link_of(self.stated.pieces[p]).operator.adjoint(duals[p]) for p in duals)

    def _of_limits(self, x: Tensor, duals: dict[int, Tensor]) -> dict[int, Tensor]:
        """Returns the bounds' duals: the first that x is on takes what the others leave over."""
        rest, found = self._unbalanced(duals), {}
        for place, lower, upper, gain in self.limits:
            # Bounds are rounded inwards, by up to a unit in the last place.
            near = eps_of(x) * x.abs()
            taken = rest * torch.where(rest > 0, x - near <= lower, x + near >= upper)
            found[place], rest = quotient(taken, gain), rest - taken
        return found

    def _without_derivative(self, dual: Tensor, x: Tensor, settings: Settings) -> Tensor:
        """Returns the dual such that a backward pass through it warns, and its tangent is NaN."""
        if not x.requires_grad:
            return dual

        def complain(grad: Tensor | None) -> Tensor | None:
            if grad is not None:
                asked = flatten(grad != 0, self.stated.batch_ndim).any(-1).flatten()
                report_doubt(self.stated.layer, asked, _LEFT_OUT, settings.on_failure)
                if grad.requires_grad:  # forward mode differentiates this pass by `grad`
                    grad = grad.clone()
                    grad.register_hook(lambda g: g if g is None else g + math.nan)
            return grad

        dual = dual.detach() + x[..., :0].sum()  # the empty sum puts it in the graph
        dual.register_hook(complain)
        return dual

    def _duals(self, found: Solution, slope: Any, settings: Settings) -> dict[int, Tensor]:
        """Returns each piece's dual by its place. Only those that are unique have a derivative."""
        x, geometry, duals, loose = found.x, self.tv.geometry, {}, {}
        for fit in self.fits:
            if fit.loss == "l1":
                loose[fit.place] = -fit.weight * slope
            else:
                image, measured = fit.K(x), arguments.as_tensor(fit.measured, x.dtype, x.device)
                measured = fit.K.torchpd_observed(measured.expand_as(image))
                duals[fit.place] = fit.weight * (measured - image)
        if x.requires_grad and not (geometry.ndim > 1 or geometry.periodic or self.limits or loose):
            # On a line with two ends, the TV term's dual is the running sum of the fits' forces.
            total = quotient(-self._unbalanced(duals).cumsum(-1), geometry.axis_weights[0])
            return duals | self.tv.shares(found.dual + geometry.as_field(total - total.detach()))
        with torch.no_grad():
            loose |= self.tv.shares(found.dual)
            if self.limits:
                loose |= self._of_limits(x, duals | loose)
        return duals | {p: self._without_derivative(loose[p], x, settings) for p in loose}

    def solve(self, start: Start, settings: Settings) -> Solution:
        """Solves and reports failures, as a `Route` does."""
        found, slope = self._run(start, settings)
        outcome = found.status.flatten(), found.residual.flatten()
        report(self.stated.layer, *outcome, settings.tol, settings.on_failure)
        duals = self._duals(found, slope, settings)
        return found._replace(x=(found.x,), dual=tuple([duals[p] for p in sorted(duals)]))  # type: ignore


def _bounds(limits: list[Limits]) -> list[float | None] | None:
    """Returns the tightest lower and upper bound as the TV layers take them; None if no x fits."""
    lower = max([-math.inf, *[own.lower for own in limits]])
    upper = min([math.inf, *[own.upper for own in limits]])
    if lower > upper or lower == math.inf or upper == -math.inf:
        return None
    return [bound if math.isfinite(bound) else None for bound in (lower, upper)]


def tv_route(stated: Pieces) -> Route | None:
    """Returns None unless the sum is one that `TVDenoise` or `TVReconstruct` solves best."""
    if (parts := sorted_pieces(stated)) is None:
        return None
    (fits, variations, limits), (zero,) = parts, stated.zeros
    if not ((tv := TVSum.of(variations, zero)) and (bounds := _bounds(limits))):
        return None
    geometry, fit = tv.geometry, fits[0]
    distance = _as_distance(fits, zero, range(-geometry.ndim - geometry.coupled, 0))
    # With an l1 loss, the matrix-free route is as fast unless the TV layer can solve lines exactly.
    is_suited = fit.loss == "squares" or not (fit.gain is None or geometry.group_dims)
    if not (distance or (len(fits) == 1 and is_suited)):
        return None
    kind = "isotropic" if geometry.isotropic else "anisotropic"
    kind = f"{geometry.ndim}-D {kind} TV{' with coupled channels' * geometry.coupled}"
    summary = f"the solver of TVReconstruct, since this is one data term and {kind}"
    if distance:
        summary = f"the solver of TVDenoise, since this is the distance to a signal and {kind}"
    variant = Variant(geometry, "auto", *bounds)
    return Route(summary, _RecognizedTV(stated, fits, tv, limits, variant, distance).solve)
