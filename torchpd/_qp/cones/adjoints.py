"""Differentiating cone programs in the units that suit their solutions."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, join, largest, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._torch.solver import Named
from ..dense.route import is_staged
from ..outcome import Sensitivities
from ..piecewise import put_all
from ..qp_statement import SparseQPData, SparseQPSolver
from .attempts import COLD, PLAIN, SCALED, best_attempt, taken
from .scaling import Change, Scaling

_NUDGE, _AGREEMENT = 1e-4, 1e-3  # relative
_MOST_STEPS = 500


def restated(
    data: SparseQPData, x: Tensor, saved: Named, settings: Settings
) -> tuple[SparseQPSolver, SparseQPData, Change, Named]:
    scaling, solver, held = Scaling.of(data, may_sync=settings.tol > 0), PLAIN, saved["held"]
    if is_staged(settings):
        scaling, solver = scaling._replace(scales=saved["column"]).from_solution(x, held), SCALED
    data, change = scaling.stated()
    return solver, data, change, {"held": change.scaled_dual(held), "solved": saved.get("solved")}


def _across_ties(
    settings: Settings, data: SparseQPData, found: Sensitivities, grads: tuple[Tensor, Tensor]
) -> Sensitivities:
    """A tie in the cones need not be a kink of what the loss sees, as in the square of a norm.

    It is none if a nudge of the data, to either side, leaves that part and the adjoint the same.
    Only the adjoint of an unseen variable such as the norm itself may change its sign.
    """
    incoming, sides, root = torch.cat(grads, -1), [], torch.finfo(found.x.dtype).eps ** 0.5
    used, size = incoming != 0, largest(join([found.x, found.y], -1)).clamp(min=_AGREEMENT)
    nudge = _NUDGE * size[:, None] * fixed_noise(incoming, 1) * used
    vectors = SCALED.vectors(data)[:4]
    parts = nudge.split([part.shape[-1] for part in vectors], -1)
    precise = settings._replace(
        tol=root, max_iter=_MOST_STEPS, backward_tol=root, schedule=None, factors=None
    )
    for sign in (1, -1):
        c, b, h, _ = [own + sign * part for own, part in zip(vectors, parts, strict=True)]
        moved = data._replace(c=c, b=b, h=h)
        near = best_attempt(SCALED, moved, COLD, precise)
        saved = {"held": near.held, "column": near.scales}
        side = adjoint(moved, near.solution.x, saved, grads, precise, False)
        sides.append(side._replace(singular=side.doubted | ~near.solution.converged))
    one, other = sides
    point, second = (join([side.x, side.y], -1) * used for side in sides)
    smooth = ~(one.singular | other.singular) & (largest(point - second) <= _AGREEMENT * size)
    first, second = (join([side.u, side.v], -1) for side in sides)
    change = torch.where(used, first - second, first.abs() - second.abs())
    smooth &= largest(change) <= _AGREEMENT * (largest(first) + _AGREEMENT * largest(incoming))
    u, v, residual = (one.u + other.u) / 2, (one.v + other.v) / 2, one.residual.fmax(other.residual)
    return select(smooth, one._replace(x=found.x, y=found.y, u=u, v=v, residual=residual), found)


def adjoint(
    data: SparseQPData,
    x: Tensor,
    saved: Named,
    grads: tuple[Tensor, Tensor],
    settings: Settings,
    crosses_ties: bool,
) -> Sensitivities:
    solver, data, change, saved = restated(data, x, saved, settings)
    grads = grads[0] * change.column, change.slack(grads[1])
    found = solver.sensitivities(data, x / change.column, saved, grads, settings, False)
    if crosses_ties and any_true(tied := found.doubted & saved["solved"]):
        found = put_all(found, tied, _across_ties(settings, *taken(tied, data, found, grads)))
    x, y, u, v, of_upper = found[:5]
    parts = x * change.column, change.dual(y), u * change.column, change.dual(v)
    return Sensitivities(*parts, of_upper * change.row if data.smoothing else of_upper, *found[5:])
