"""Differentiating cone programs in the units that suit their solutions."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, largest, select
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

    It is none if a nudge of the data, to either side, leaves that part and its adjoint the same.
    """
    incoming, sides = torch.cat(grads, -1), []
    used, size = incoming != 0, largest(torch.cat(found[:2], -1)).clamp(min=_AGREEMENT)
    nudge = _NUDGE * size[:, None] * fixed_noise(incoming, 1) * used
    parts = nudge.split([part.shape[-1] for part in (*data[1:6:2], data.lower)], -1)
    precise = Settings(1e-9, 500, backward_tol=1e-8, backward_max_iter=500, fused=settings.fused)
    for sign in (1, -1):
        c, b, h = [own + sign * part for own, part in zip(data[1:6:2], parts, strict=False)]
        moved = data._replace(c=c, b=b, h=h)
        near = best_attempt(moved, COLD, precise, None)
        saved = {"held": near.held, "column": near.scales}
        side = adjoint(moved, near.solution.x, saved, grads, precise, False)
        sides.append(side._replace(singular=side.doubted | ~near.solution.converged))
    one, other = sides
    smooth = ~(one.singular | other.singular)
    for first, floor in ((0, size), (2, _AGREEMENT * largest(incoming))):
        a, b = (torch.cat(side[:4][first : first + 2], -1) * used for side in sides)
        smooth &= largest(a - b) <= _AGREEMENT * (largest(a) + floor)
    mean = one._replace(x=found.x, y=found.y, u=(one.u + other.u) / 2, v=(one.v + other.v) / 2)
    return select(smooth, mean, found)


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
