"""What a `backward_tol` of the user's own asks of the backward pass.

By default that pass differentiates at the x which it gets, and a jump that x does not show yet
counts as flat. A `backward_tol` below the default of float32 also bounds that error, by a finer
solve.
"""

from __future__ import annotations

import torch

from ..._methods.settings import Settings
from ..._solution import Solution, Status
from ..._torch.options import Defaults

DEFAULTS = Defaults(tol=(1e-5, 1e-7), backward_tol=(3e-3, 1e-5), max_iter=100_000)
# At backward_tol=1e-4, either solve alone left errors above 2% on photos without this factor.
ACCURACY_MARGIN = 10
_FINEST_GAP = 1e-9  # the stencil often needs more than 100,000 iterations for less


def is_fine(backward_tol: float | None) -> bool:
    """Whether this `backward_tol` asks for the finer solve."""
    return bool(backward_tol and backward_tol < DEFAULTS.backward_tol[0])


def for_point(settings: Settings) -> Settings:
    """The settings of the finer solve. The gap bounds the square of the error of x."""
    gap = max(settings.backward_tol**2 / ACCURACY_MARGIN, _FINEST_GAP)
    return Settings(gap, settings.backward_max_iter, fused=settings.fused)


def of_both(point: Solution, tangent: Solution | None) -> Solution:
    """One outcome for the finer solve and the tangent problem's: the worse of the two.

    Its residual is the `backward_tol` that both would have met.
    """
    short = point.status == int(Status.MAX_ITER)  # the forward pass has reported other failures
    status = point.status * short
    residual = torch.where(short, ACCURACY_MARGIN * point.residual, 0).sqrt()
    if tangent is not None:
        status, residual = status.maximum(tangent.status), residual.maximum(tangent.residual)
    return point._replace(status=status, residual=residual)
