"""Differentiating cone programs in the units that suit their solutions."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, join, largest, ratio, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._torch.solver import COLD, Named
from ..in_torch.route import is_staged
from ..outcome import Sensitivities
from ..piecewise import put_all
from ..qp_statement import SparseQPData
from .attempts import PLAIN, SCALED, best_attempt, taken
from .product import decode
from .scaling import Change, Scaling

_NUDGES, _AGREEMENT = (3e-2, 1e-4), 1e-3  # relative
_WEAK = 1e-12
_STEPS = 500


def restated(
    data: SparseQPData, x: Tensor, saved: Named, settings: Settings
) -> tuple[SparseQPData, Change, Named]:
    """The data and the multipliers in the solution's units; for fixed steps, in the user's."""
    scaling, held = Scaling.of(data, may_sync=settings.tol > 0), saved["held"]
    if is_staged(settings):
        scales = saved["column"] if data.cones else scaling.from_solution(x, held)[0].scales
        scaling = scaling._replace(scales=scales)
    data, change = scaling.stated()
    return data, change, {"held": change.scaled_dual(held), "solved": saved.get("solved")}


def rests_on_ties(data: SparseQPData, found: Sensitivities) -> Tensor:
    """Whether the adjoint uses an inequality that has neither slack nor a multiplier."""
    first, count = data.b.shape[-1], data.h.shape[-1] - sum(decode(data.cones).sizes())
    y, v = (part.narrow(-1, first, count).abs() for part in (found.y, found.v))
    force = largest(data.Q) * largest(found.x) + largest(data.c)
    return largest(v * (y <= _WEAK * force[..., None])) > _NUDGES[-1] * largest(found.v)


def _across_ties(
    settings: Settings,
    share: float,
    any_order: bool,
    data: SparseQPData,
    found: Sensitivities,
    grads: tuple[Tensor, Tensor],
) -> tuple[Sensitivities, Tensor]:
    """A tie need not be a kink of what the loss sees, as in the square of a norm.

    If a nudge of the data to either side leaves that part and its adjoint the same, the mean of
    the two adjoints is taken. It is beyond doubt if the rest differs only in sign, as that of the
    norm itself does. With `any_order` the right-hand side may be a tangent, which does not say
    what the loss sees, so each entry on which the sides agree takes their value. Also returns
    where the sides disagree.
    """
    incoming, sides, root = join(grads, -1), [], torch.finfo(found.x.dtype).eps ** 0.5
    used, size = incoming != 0, largest(join([found.x, found.y], -1)).clamp(min=_AGREEMENT)
    # Rows that one parameter moves must move together, as the two of an absolute value do.
    of_rows = ratio(grads[1], largest(grads[1])[:, None])
    nudge = share * size[:, None] * join([fixed_noise(grads[0], 1), of_rows], -1) * used
    vectors = data.c, data.b, data.h, data.lower
    parts = nudge.split([part.shape[-1] for part in vectors], -1)
    precise = Settings(root, _STEPS, False, False, root, _STEPS, fused=settings.fused)
    for sign in (1, -1):
        c, b, h, _ = [own + sign * part for own, part in zip(vectors, parts, strict=True)]
        moved = data._replace(c=c, b=b, h=h)
        near = best_attempt(SCALED, moved, COLD, precise)
        saved = {"held": near.held, "column": near.scales}
        side = adjoint(moved, near.solution.x, saved, grads, precise)
        sides.append(side._replace(singular=side.doubted | ~near.solution.converged))
    one, other = sides
    point, second = (join([side.x, side.y], -1) * used for side in sides)
    is_tied = one.singular | other.singular
    agree = ~is_tied & (largest(point - second) <= _AGREEMENT * size)
    first, second = (join([side.u, side.v], -1) for side in sides)
    allowed = _AGREEMENT * (largest(first) + _AGREEMENT * largest(incoming))
    agree &= largest((first - second) * used) <= allowed
    contested = found.doubted & (largest(first.abs() - second.abs()) > allowed)
    u, v, residual = (one.u + other.u) / 2, (one.v + other.v) / 2, one.residual.fmax(other.residual)
    if any_order:
        agree |= ~is_tied & (largest(one.u.abs() - other.u.abs()) <= allowed)
        is_smooth = ((one.u - other.u).abs() <= allowed[:, None]) & ~is_tied[:, None]
        own = u.where(is_smooth, found.u)
        is_mixed = largest(own - found.u) > allowed  # then the tangents fit no one Jacobian
        found = found._replace(u=own, contested=found.doubted | is_mixed)
    mean = Sensitivities(found.x, found.y, u, v, found.cap_gradient, residual, is_tied, contested)
    return select(agree, mean, found), ~agree


def adjoint(
    data: SparseQPData,
    x: Tensor,
    saved: Named,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    crosses_ties: bool = False,
    any_order: bool = False,
) -> Sensitivities:
    """Derivatives of `any_order` linearize a cone where x is, so its kinks stay in doubt."""
    data, change, saved = restated(data, x, saved, settings)
    solver = SCALED if is_staged(settings) else PLAIN
    grads = grads[0] * change.column, change.slack(grads[1])
    found = solver.sensitivities(data, x / change.column, saved, grads, settings, False)
    if settings.backward_tol and found.contested is None:
        found = found._replace(contested=torch.zeros_like(found.singular))
    if crosses_ties:
        tied = torch.where(found.doubted, not any_order, rests_on_ties(data, found))
        tied = tied & saved["solved"]
        for share in _NUDGES[-1:] if any_order else _NUDGES:
            if any_true(tied):
                crossed = _across_ties(settings, share, any_order, *taken(tied, data, found, grads))
                found, tied = put_all((found, tied), tied, crossed)
    x, y, u, v, of_upper = found[:5]
    parts = x * change.column, change.dual(y), u * change.column, change.dual(v)
    return Sensitivities(*parts, of_upper * change.row if data.smoothing else of_upper, *found[5:])
