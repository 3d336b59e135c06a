"""The derivative where the active rows depend on each other, so their multipliers are not unique.

That matters only if a change of the data breaks the dependence. It then drags entries across their
kinks. If it is clear which, those act as free ones, and their multipliers are zero. If several
compete, x has no derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._base.batch import dot, fixed_noise, spread
from ..._base.host import any_true
from ..splitting import total_force
from .linear import Linearized, Response

Multipliers = Sequence[Tensor]

_FLATTENED = 1e-6  # a share of the finite curvatures that leaves only the active directions
_NEGLIGIBLE = 1e-2  # of a vector that is zero but for the error of a solve


def _active_part(linear: Linearized, multipliers: Multipliers) -> Multipliers:
    pairs = zip(linear.tangents, multipliers, strict=True)
    return [t.changed(_FLATTENED).torchpd_remainder(t.step)(q) for t, q in pairs]


def _least(linear: Linearized, multipliers: Multipliers) -> Multipliers:
    """The multipliers of least norm that exert the same force."""
    force = total_force(linear.problem.links, multipliers, linear.problem.zero)
    return linear.by_minres(linear.unloaded()._replace(force=force)).subgradients


def _overlap(linear: Linearized, left: Multipliers, right: Multipliers) -> Tensor:
    """The inner product of their magnitudes, in units that all terms share."""
    each = zip(left, right, linear.penalties, strict=True)
    return torch.stack([dot(a.abs(), b.abs(), beta.ndim) / beta for a, b, beta in each]).sum(0)


def across_kinks(
    linear: Linearized, found: Response, gradient_size: Callable[[Multipliers], Tensor]
) -> tuple[Response, Tensor]:
    """Also the problems in which entries compete.

    `gradient_size` is that of the learned tensors that move the rows, for given multipliers.
    """
    problem, tangents, none = linear.problem, linear.tangents, linear.problem.batch() != 0
    noise = [
        spread(beta.sqrt(), t.point) * fixed_noise(t.point, beta.ndim).roll(index, -1)
        for index, (beta, t) in enumerate(zip(linear.penalties, tangents, strict=True))
    ]
    crossable, usual = [tangent.crossable() for tangent in tangents], gradient_size(noise)
    active = _active_part(linear, noise)
    if not (
        any(map(any_true, crossable)) and any_true(gradient_size(active) > _NEGLIGIBLE * usual)
    ):
        return found, none
    forceless = list(map(torch.sub, active, _least(linear, active)))
    if not any_true(gradient_size(forceless) > _NEGLIGIBLE * usual):
        return found, none
    # With a finite curvature on the crossable entries alone, the others take all that they can.
    yielding = [t.changed(_FLATTENED, mask) for t, mask in zip(tangents, crossable, strict=True)]
    flat = problem._replace(
        gradient=torch.zeros_like, curvatures=[0 * c for c in problem.curvatures], hessian=None
    )
    before = _active_part(linear, found.subgradients)
    after = _least(Linearized(flat, linear.x, yielding, linear.penalties, linear.settings), before)
    moved = [q - old + new for q, old, new in zip(found.subgradients, before, after, strict=True)]
    left = _overlap(linear, forceless, list(map(torch.mul, crossable, after)))
    whole = (_overlap(linear, before, before) * _overlap(linear, active, active)).sqrt()
    return found._replace(subgradients=moved), left > _NEGLIGIBLE**1.5 * whole
