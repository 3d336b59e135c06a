"""The exact prox of 1-D TV along the last dimension, in torch.

Edge i joins entries i and i + 1, and the last edge joins the ends; a weight of zero opens the ring.
The solution is x = v − Dᵀp. It is flat but for its knots, the edges whose flow p is on its bound.

The entries of x above any level solve a binary problem, which one parallel scan decides. Splitting
each segment at its own mean so finds all knots, in about as many rounds as x has binary digits of
distinct values. `cpu/taut_string.py` is the sequential twin.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.host import any_true, widest_float
from ..problem.projections import JUMP_ULPS


def group_means(values: Tensor, labels: Tensor) -> Tensor:
    """Along the last dimension, each entry's mean over those with its label; in a wide dtype."""
    wide = values.to(widest_float(values.device))
    totals, counts = (
        torch.zeros_like(wide).scatter_add(-1, labels, part)
        for part in (wide, torch.ones_like(wide))
    )
    return (totals / counts.clamp(min=1)).gather(-1, labels)


def _segment_means(values: Tensor, knots: Tensor) -> Tensor:
    """Averages over the stretches of the ring between its knots."""
    passed = knots.cumsum(-1)
    segment = (passed - knots.long()) % passed[..., -1:].clamp(min=1)
    return group_means(values, segment).to(values.dtype)


def _jumps(values: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """The edges at which a perturbation need not leave the exact solution x flat."""
    magnitude = x.abs() + values.abs()
    noise = JUMP_ULPS * torch.finfo(x.dtype).eps * (magnitude + magnitude.roll(-1, -1)) / 4
    noise = noise + JUMP_ULPS * torch.finfo(widest_float(x.device)).eps * weights
    return ((x.roll(-1, -1) - x).abs() > noise) | (weights == 0)


def _balanced(values: Tensor, flow: Tensor) -> Tensor:
    """v − Dᵀp: the values after the flow has moved between them."""
    return values + flow - flow.roll(1, -1)


def _clamped_sums(terms: Tensor, bounds: Tensor) -> Tensor:
    """All mᵢ = clamp(mᵢ₋₁ + termsᵢ, ±boundsᵢ), by a parallel scan: such maps compose to one."""
    maps, reach = torch.stack([terms, -bounds, bounds]), 1
    while reach < terms.shape[-1]:
        before, (shift, low, high) = maps[..., :-reach], maps[..., reach:]
        moved = before + shift
        joined = torch.cat([moved[:1], moved[1:].clamp(low, high)])
        maps, reach = torch.cat([maps[..., :reach], joined], -1), 2 * reach
    return maps[0].clamp(maps[1], maps[2])


def _knots(values: Tensor, weights: Tensor, last_flow: Tensor) -> tuple[Tensor, Tensor]:
    """The edges whose flow is known, and that flow, given that of the last edge."""
    size = values.shape[-1]
    index = torch.arange(size, device=values.device)
    known, flow = (weights == 0) | (index == size - 1), torch.where(index == size - 1, last_flow, 0)
    while True:  # each round splits every segment where x crosses the segment's mean
        balanced, bounds = _balanced(values, flow), torch.where(known, 0, weights)
        excess = _segment_means(balanced, known) - balanced
        slope = _clamped_sums(excess, bounds).roll(1, -1) + excess
        deciding = known | (slope.abs() > bounds)  # also for the entries since the last such one
        stretch, votes = deciding.cumsum(-1) - deciding.long(), (deciding & (slope < 0)).to(slope)
        above = torch.zeros_like(votes).scatter_add_(-1, stretch, votes).gather(-1, stretch) > 0
        crossing = (above != above.roll(-1, -1)) & ~known
        if not any_true(crossing):
            return known, flow
        flow = torch.where(crossing, torch.where(above, -weights, weights), flow)
        known = known | crossing


def _flows(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Returns x and p. The ring is cut at a sure knot: where the running sum is farthest out."""
    size = values.shape[-1]
    index = torch.arange(size, device=values.device)
    sums = (values - values.mean(-1, keepdim=True)).cumsum(-1)
    (top, cut), bottom = (sums - weights).max(-1, True), (sums + weights).amin(-1, True)
    flat_flow = (top + bottom) / 2 - sums.gather(-1, cut)
    last_flow = torch.where(top < bottom, flat_flow, -weights.gather(-1, cut))
    order = (index + cut + 1) % size
    values, weights = values.gather(-1, order), weights.gather(-1, order)
    known, flow = _knots(values, weights, last_flow)
    x = _segment_means(_balanced(values, flow), known)
    between = (last_flow + (x - values).cumsum(-1)).clamp(-weights, weights)
    back = (index - cut - 1) % size
    return x.gather(-1, back), torch.where(known, flow, between).gather(-1, back)


def prox(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """x, which autograd differentiates exactly, and the flow. Both arguments have one shape."""
    wide = widest_float(values.device)
    x, flow = _flows(values.detach().to(wide), weights.detach().to(wide))
    x, flow = x.to(values.dtype), flow.to(values.dtype)
    knots = _jumps(values.detach(), weights.detach(), x)
    direction = (x.roll(-1, -1) - x).sign() * knots
    change = _balanced(values - values.detach(), direction * (weights - weights.detach()))
    return x + _segment_means(change, knots), flow
