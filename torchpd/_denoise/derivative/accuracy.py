"""What a `backward_tol` of the user's own asks of the backward pass.

By default that pass differentiates at the x which it gets, and a jump that x does not show yet
counts as flat. A given `backward_tol` also bounds that error, by a finer solve.
"""

from __future__ import annotations

import torch

from ..._methods.settings import Settings
from ..._solution import Solution, Status, report
from ..._torch.options import Options

_ROUGH = 3e-3  # the default of float32, which asks for speed
# At backward_tol=1e-4, either solve alone left errors above 2% on photos without this factor.
_MARGIN = 10
_FINEST_GAP = 1e-9  # the stencil often needs more than 100,000 iterations for less


def is_asked_for(options: Options) -> bool:
    given = options["backward_tol"]
    return options["tol"] != 0 and given is not None and is_fine(given)


def is_fine(backward_tol: float) -> bool:
    return bool(0 < backward_tol < _ROUGH)


def for_point(settings: Settings) -> Settings:
    """Of the finer solve. The gap bounds the square of the error of x."""
    gap = max(settings.backward_tol**2 / _MARGIN, _FINEST_GAP)
    return Settings(gap, settings.backward_max_iter, fused=settings.fused)


def for_tangent(settings: Settings) -> Settings:
    return settings._replace(backward_tol=settings.backward_tol / _MARGIN)


def report_both(layer: str, point: Solution, tangent: Solution | None, settings: Settings) -> None:
    """Once for the two solves, with the `backward_tol` that both would have met as the residual."""
    short = point.status == int(Status.MAX_ITER)  # the forward pass has reported the rest
    status, residual = point.status * short, torch.where(short, _MARGIN * point.residual, 0).sqrt()
    if tangent is not None:
        missed = tangent.status * (tangent.residual > settings.backward_tol)
        status, residual = status.maximum(missed), residual.maximum(tangent.residual)
    report(layer, status, residual, settings.backward_tol, settings.on_failure, backward=True)
