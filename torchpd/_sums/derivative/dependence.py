"""The derivative where the active rows depend on each other, so their multipliers are not unique.

That matters only if a change of the data breaks the dependence. It then drags entries across their
kinks. If it is clear which, those act as free ones, and their multipliers are zero. If several
compete, x has no derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, largest, spread
from ..._base.host import any_true
from ..splitting import total_force
from .linear import Linearized, Response
from .settling import RESPONSE_ERROR

Multipliers = Sequence[Tensor]

_FLATTENED = 1e-6  # a share of the finite curvatures that leaves only the active directions
_COMPETING = 0.01  # of the largest multiplier: what a crossable entry of a dependence may keep


def _active_part(linear: Linearized, multipliers: Multipliers) -> Multipliers:
    """The multipliers projected onto the active directions."""
    pairs = zip(linear.tangents, multipliers, strict=True)
    return [t.changed(_FLATTENED).torchpd_remainder(t.step)(q) for t, q in pairs]


def _least(linear: Linearized, multipliers: Multipliers) -> Multipliers:
    """The multipliers of least norm that exert the same force."""
    force = total_force(linear.problem.links, multipliers, linear.problem.zero)
    return linear.by_minres(linear.unloaded()._replace(force=force)).subgradients


def _largest(parts: Multipliers, penalties: Sequence[Tensor]) -> Tensor:
    """The largest of these products of two multipliers, in units that all terms share."""
    each = zip(parts, penalties, strict=True)
    return torch.stack([largest(part, beta.ndim) / beta for part, beta in each]).amax(0)


def _stands_out(gradients: Sequence[Tensor], usual: Sequence[Tensor]) -> bool:
    """Whether any entry of the gradients is more than the error of a solve, beside the `usual`
    ones.
    """
    pairs = zip(gradients, usual, strict=True)
    return any(any_true(own.abs() > RESPONSE_ERROR * other.abs().mean()) for own, other in pairs)


def across_kinks(
    linear: Linearized, found: Response, gradients: Callable[[Multipliers], Sequence[Tensor]]
) -> tuple[Response, Tensor]:
    """The response with the multipliers of crossing entries moved to the others, and the problems
    in which entries compete.

    `gradients` gives those of the learned tensors that move the rows, for given multipliers.
    """
    problem, tangents, none = linear.problem, linear.tangents, linear.problem.batch() != 0
    shares = torch.stack(list(linear.penalties))
    noise = [
        spread(share.sqrt(), t.point) * fixed_noise(t.point, share.ndim).roll(index, -1)
        for index, (share, t) in enumerate(zip(shares / shares.amax(0), tangents, strict=True))
    ]
    crossable, usual = [tangent.crossable() for tangent in tangents], gradients(noise)
    active = _active_part(linear, noise)
    if not (any(map(any_true, crossable)) and _stands_out(gradients(active), usual)):
        return found, none
    forceless = list(map(torch.sub, active, _least(linear, active)))
    if not _stands_out(gradients(forceless), usual):
        return found, none
    # With a finite curvature on the crossable entries alone, the others take all that they can.
    yielding = [t.changed(_FLATTENED, mask) for t, mask in zip(tangents, crossable, strict=True)]
    flat = problem._replace(
        gradient=torch.zeros_like, curvatures=[0 * c for c in problem.curvatures], hessian=None
    )
    before = _active_part(linear, found.subgradients)
    after = _least(Linearized(flat, linear.x, yielding, linear.penalties, linear.settings), before)
    moved = [q - old + new for q, old, new in zip(found.subgradients, before, after, strict=True)]
    left = [mask * n * q for mask, n, q in zip(crossable, forceless, after, strict=True)]
    whole = (_largest([q * q for q in qs], linear.penalties) for qs in (before, active))
    compete = _largest(left, linear.penalties) > _COMPETING * torch.mul(*whole).sqrt()
    return found._replace(subgradients=moved), compete
