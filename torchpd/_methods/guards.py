"""Rules that every implicit backward pass shares."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.batch import flatten, spread, total
from .._solution import Status, report

COMPETING = (
    "have more entries on kinks than the constraints leave room for, so the gradient of the "
    "operators and of b holds only for changes that keep them all there: smooth the kinks, or "
    "detach that data"
)


def has_solution(status: Tensor) -> Tensor:
    """Whether the returned point approximates a solution, and so has a derivative."""
    return (status == int(Status.SOLVED)) | (status == int(Status.MAX_ITER))


def screen(grads: Sequence[Tensor], status: Tensor) -> tuple[list[Tensor], Tensor]:
    """Incoming gradients that are safe to solve for, and what to add to each problem's result.

    The addend is NaN where the incoming gradient is not finite, or where the loss uses a problem
    that was not finite, so that loss scaling sees it. Failed problems otherwise contribute zero.
    """
    size = total([flatten(g, status.ndim).abs().sum(-1) for g in grads])
    poisoned = ~size.isfinite() | ((status == int(Status.NOT_FINITE)) & (size != 0))
    usable = has_solution(status) & ~poisoned
    addend = torch.where(poisoned, math.nan, torch.zeros_like(size))
    return [torch.where(spread(usable, grad), grad, 0) for grad in grads], addend


def report_backward(
    layer: str, residual: Tensor, tol: float, action: str, *, stalled: Tensor | bool = False
) -> None:
    status = torch.where(residual <= tol, int(Status.SOLVED), int(Status.MAX_ITER))
    report(layer, status, residual, tol, action, backward=True, stalled=stalled)
