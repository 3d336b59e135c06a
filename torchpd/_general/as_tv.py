"""The route of a sum that is TV denoising or TV reconstruction, by the code of those layers."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, flatten
from .._base.host import any_true
from .._denoise import Variant, denoised
from .._methods.settings import Settings
from .._reconstruct import Arguments, checked_statement, reconstructed
from .._solution import Solution, Status, report
from .._sums.conditioning import row_sizes
from .._sums.pieces import Pieces, Route, Start
from .._torch.layer import poison
from .._torch.solver import Pair
from ..operators import Identity, Operator
from .loose_dual import loose_dual
from .tv_pieces import Fit, Limits, constant_along, quotient, sorted_pieces
from .tv_sum import TVSum

# `TVDenoise`'s `backward_tol` over ours, so that both defaults cost about the same in float32.
_DENOISING_SLACK = 3
_LEAST_SLACKENED = 1e-4
_SURE_GAP, _FINEST_GAP = 1e-7, 1e-9  # which the stencil reaches always, and mostly


class _Denoising(NamedTuple):
    """The fits add up to ½ Σ unit·(x − image)², and a constant."""

    image: Tensor
    unit: Scalar


def _denoising(fits: list[Fit], zero: Tensor, dims: range) -> _Denoising | None:
    units: list[Scalar] = []
    for fit in fits:
        if fit.loss != "squares" or fit.gain is None:
            return None
        if (own := constant_along(fit.weight * fit.gain * fit.gain, dims)) is None:
            return None
        units.append(own)
    unit = sum(units[1:], units[0])
    if not _is_positive(unit):
        return None
    image = zero
    for fit in fits:
        image = image + fit.weight * cast(Scalar, fit.gain) / unit * fit.measured
    return _Denoising(image, unit)


class _Problem(NamedTuple):
    stated: Pieces
    fits: list[Fit]
    tv: TVSum
    limits: list[Limits]
    variant: Variant
    denoising: _Denoising | None

    def _slackened(self, settings: Settings) -> Settings:
        if self.stated.has_backward_tol or settings.backward_tol < _LEAST_SLACKENED:
            return settings
        return settings._replace(backward_tol=_DENOISING_SLACK * settings.backward_tol)

    def _denoise(self, start: Pair, settings: Settings) -> Solution:
        (image, unit), stated = cast(_Denoising, self.denoising), self.stated
        weight, scale = self.tv.weight(unit, image), unit
        if isinstance(unit, Tensor):
            scale = self.tv.geometry.as_field(unit.detach().expand_as(image))
        if start.dual is not None:
            start = Pair(start.x, start.dual / scale)
        run = functools.partial(denoised, stated.layer, image, weight, self.variant)
        is_quick = True
        if self.tv.geometry.group_dims and settings.tol < _SURE_GAP:
            # The stencil may take very long for the last digits, which a reconstruction finishes.
            trial = settings._replace(tol=max(settings.tol, _FINEST_GAP))
            with torch.no_grad():
                rough = run(start, trial)
            start, is_quick = Pair(*rough[:2]), not any_true(rough.residual > settings.tol)
        if is_quick:
            x, dual, *rest = run(start, self._slackened(settings))
        else:
            given = Arguments(image, Identity(), weight, None, "squares")
            x, dual, *rest = self._reconstruct(given, start, None, settings)[0]
        if rest[0].ndim > stated.batch_ndim:  # a problem has several signals
            rest = [flatten(part, stated.batch_ndim).amax(-1) for part in rest]
            if any_true(broken := rest[0] == int(Status.NOT_FINITE)):
                x, dual = poison(broken, x), poison(broken, dual)
        return Solution(x, dual * scale, *rest)

    def _arguments(self) -> Arguments:
        (fit,), stated = self.fits, self.stated
        measured = stated.pieces[fit.place].zero + fit.measured
        data_weight = fit.weight if isinstance(fit.weight, Tensor) or fit.weight != 1 else None
        weight = self.tv.weight(1.0, stated.zeros[0])
        return Arguments(measured, fit.K, weight, data_weight, fit.loss)

    def _reconstruct(
        self, given: Arguments, start: Pair, slope: Tensor | None, settings: Settings
    ) -> tuple[Solution, Tensor]:
        """Both slopes are those of the loss without its weight."""
        stated = checked_statement(given, self.variant)._replace(
            batch_ndim=self.stated.batch_ndim, layer=self.stated.layer, slope=slope
        )
        return reconstructed(stated, start, settings)

    def _of_fit(self, fit: Fit, x: Tensor, slope: Tensor | None, settings: Settings) -> Tensor:
        if fit.loss == "l1":
            return loose_dual(-fit.weight * cast(Tensor, slope), x, self.stated, settings)
        image, measured = fit.K(x), arguments.as_tensor(fit.measured, x.dtype, x.device)
        if fit.loss == "squares":
            return fit.weight * (fit.K.torchpd_observed(measured.expand_as(image)) - image)
        inside = image > 0
        smooth = fit.weight * (measured / torch.where(inside, image, 1) - 1)
        return torch.where(inside, smooth, -fit.weight * cast(Tensor, slope))

    def _unbalanced(self, duals: dict[int, Tensor]) -> Tensor:
        """What the adjoints of the other pieces have to add up to."""
        pieces = self.stated.pieces
        pulls = [cast(Operator, pieces[p].operators[0]).adjoint(duals[p]) for p in duals]
        return -sum(pulls[1:], pulls[0])

    def _of_series(self, dual: Tensor, fits: dict[int, Tensor]) -> Tensor | None:
        """With its derivative, where the balance of forces leaves it no freedom."""
        geometry, smooth = self.tv.geometry, all(fit.loss == "squares" for fit in self.fits)
        if geometry.ndim > 1 or geometry.periodic or self.variant.is_bounded or not smooth:
            return None
        total = quotient(-self._unbalanced(fits).cumsum(-1), geometry.axis_weights[0])
        return dual + geometry.as_field(total - total.detach())

    def _of_limits(self, x: Tensor, duals: dict[int, Tensor]) -> dict[int, Tensor]:
        """What the other pieces leave over goes to the first bound that x is on."""
        rest, found = self._unbalanced(duals), {}
        for place, lower, upper, gain in self.limits:
            # Bounds are rounded inwards, by up to a unit in the last place.
            near = torch.finfo(x.dtype).eps * x.abs()
            held = rest * torch.where(rest > 0, x - near <= lower, x + near >= upper)
            found[place], rest = quotient(held, gain), rest - held
        for fit in self.fits:
            if fit.loss == "poisson" and fit.gain is not None:  # its domain is a bound too
                found[fit.place] = quotient(rest * (x <= 0) * (rest > 0), fit.gain)
        return found

    def solve(self, start: Start, settings: Settings) -> Solution:
        stated, fit, slope = self.stated, self.fits[0], None
        with torch.no_grad():
            flow = None if start.duals is None else self.tv.joined(start.duals)
            if (
                start.duals
                and fit.loss != "squares"
                and (own := start.duals[fit.place]) is not None
            ):
                slope = quotient(-own, fit.weight)
        first = Pair(None if start.variables is None else start.variables[0], flow)
        if self.denoising is not None:
            found = self._denoise(first, settings)
        else:
            found, slope = self._reconstruct(self._arguments(), first, slope, settings)
        outcome = found.status.flatten(), found.residual.flatten()
        report(stated.layer, *outcome, settings.tol, settings.on_failure)
        x = found.x
        duals = {fit.place: self._of_fit(fit, x, slope, settings) for fit in self.fits}
        series = self._of_series(found.dual, duals) if x.requires_grad else None
        if series is not None:
            duals |= self.tv.shares(series)
        else:
            with torch.no_grad():
                loose = self.tv.shares(found.dual)
                loose |= self._of_limits(x, duals | loose) if self.variant.is_bounded else {}
            for place, dual in loose.items():
                known = duals.get(place)
                duals[place] = (
                    loose_dual(dual, x, stated, settings) if known is None else known + dual
                )
        ordered = tuple(duals[place] for place in range(len(stated.pieces)))
        return found._replace(x=(x,), dual=cast(Tensor, ordered))


def _is_positive(gain: Scalar | None) -> bool:
    if isinstance(gain, Tensor):
        return not any_true(gain <= 0)
    return gain is not None and gain > 0


def _splits_faster(fit: Fit, stated: Pieces, is_curved: bool) -> bool:
    """Whether the matrix-free route wins, as on images with a stiff loss, if its x-update is
    exact or its rows need evening out. For float64's digits an exact update is not enough.
    """
    stiff = fit.loss == "poisson" or (fit.loss == "l1" and (fit.gain is None or is_curved))
    (zero,) = stated.zeros
    if not stiff or zero.ndim == stated.batch_ndim + 1:
        return False
    with torch.no_grad():
        gram = fit.K.torchpd_gram(zero)
    is_uneven = row_sizes(stated.pieces[fit.place], zero, stated.batch_ndim) is not None
    return is_uneven or (zero.dtype != torch.float64 and gram is not None and gram.basis != "pixel")


def tv_route(stated: Pieces) -> Route | None:
    """None unless the sum is one that `TVDenoise` or `TVReconstruct` solves best."""
    if (parts := sorted_pieces(stated)) is None:
        return None
    (fits, variations, limits), (zero,) = parts, stated.zeros
    if (tv := TVSum.of(variations, zero)) is None:
        return None
    geometry = tv.geometry
    lower = max((own.lower for own in limits), default=-math.inf)
    upper = min((own.upper for own in limits), default=math.inf)
    denoising = _denoising(fits, zero, range(-geometry.ndim - geometry.coupled, 0))
    if denoising is None and (
        len(fits) > 1 or _splits_faster(fits[0], stated, bool(geometry.group_dims))
    ):
        return None
    if fits[0].loss == "poisson":  # `TVReconstruct` keeps x ≥ 0, where the term only needs Kx ≥ 0
        if upper <= 0 or not (lower >= 0 or _is_positive(fits[0].gain)):
            return None
        lower = max(lower, 0.0)
    if lower > upper or lower == math.inf or upper == -math.inf:
        return None
    variant = Variant(geometry, "auto", *(b if math.isfinite(b) else None for b in (lower, upper)))
    kind = "isotropic" if geometry.isotropic else "anisotropic"
    kind = f"{geometry.ndim}-D {kind} TV{' with coupled channels' * geometry.coupled}"
    summary = f"the solver of TVDenoise, since this is the distance to a signal and {kind}"
    if denoising is None:
        summary = f"the solver of TVReconstruct, since this is one data term and {kind}"
    return Route(summary, _Problem(stated, fits, tv, limits, variant, denoising).solve)
