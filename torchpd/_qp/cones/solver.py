"""Cone programs, solved and differentiated in units that suit their solutions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.batch import eps_of, fixed_noise, join, largest, ratio, select
from ..._base.host import any_true
from ..._base.trees import tree_map
from ..._methods.guards import has_solution
from ..._methods.implicit import Tensors
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, report_doubt
from ..._torch.solver import COLD, Named, Pair
from .. import attaching
from ..in_torch.sensitivity import SIDES_AGREE
from ..outcome import Incoming, Outcome, Sensitivities
from ..piecewise import put_all
from ..qp_statement import SparseQPData, SparseQPSolver
from .attempts import PLAIN, SCALED, attempt, best_attempt, taken
from .base import NEGLIGIBLE
from .product import decode, is_unrotated
from .scaling import Change, Rescaling

_CHUNK = 2**22  # entries of the matrices at a time, since each problem scales its own copy
_NUDGES = 3e-2, 1e-4  # relative; the second is tried where the sides disagree under the first
_REBUILD = (
    "may hold a square too far from 1 for a layer stored by release 0.3.0: build the layer again"
)


def _in_chunks(compute: Callable[..., Any], batch: Any, chunk: int, data: Any, part: Any) -> Any:
    """`compute(data, part)` on about `chunk` entries at a time, with one batch dimension."""
    size = chunk // sum(own.shape[-1] for own in data.edges()) + 8
    if len(batch) == 1 and batch[0] <= size:
        return compute(data, part)
    numbers = torch.arange(batch.numel(), device=data.c.device).view(batch) // size
    found = [compute(*taken(numbers == number, data, part)) for number in numbers.unique()]
    return tree_map(lambda *own: torch.cat(own).view(batch + own[0].shape[1:]), *found)


def _restated(
    data: SparseQPData, x: Tensor, y: Tensor, saved: Named, settings: Settings
) -> tuple[SparseQPData, Change]:
    """The program in the solution's units, and the change to it. Fixed steps keep the user's."""
    scales = saved.get("column") if data.cones and settings.seeks_limit else None
    scaling = Rescaling.of(data, scales, settings.tol > 0)
    return (scaling if data.cones else scaling.from_solution(x, y)[0]).stated()


def _rests_on_ties(data: SparseQPData, found: Sensitivities) -> Tensor:
    """Whether the adjoint uses an inequality that has neither slack nor a multiplier."""
    first, count = data.b.shape[-1], data.h.shape[-1] - sum(decode(data.cones).sizes())
    y, v = (part.narrow(-1, first, count).abs() for part in (found.y, found.v))
    force = largest(data.Q) * largest(found.x) + largest(data.c)
    is_tie = y <= torch.finfo(torch.float64).eps ** NEGLIGIBLE * force[..., None]
    return largest(v * is_tie) > _NUDGES[-1] * largest(found.v)


def _across_ties(
    data: SparseQPData,
    found: Sensitivities,
    incoming: Incoming,
    share: float,
    settings: Settings,
    any_order: bool,
) -> tuple[Sensitivities, Tensor]:
    """Better sensitivities at a tie, from nudged data, and where the two sides still disagree.

    A tie need not be a kink of what the loss sees, as in the square of a norm. If a nudge to
    either side leaves that part and its adjoint the same, the mean of the two adjoints is taken.
    It is beyond doubt if the rest differs only in sign, as that of the norm itself does. With
    `any_order` the right-hand side may be a tangent, which does not say what the loss sees, so
    each entry on which the sides agree takes their value.
    """
    (grad_x, grad_y), grads, sides = incoming.grads, join(incoming.grads, -1), []
    used, size = grads != 0, largest(join([found.x, found.y], -1)).clamp(min=SIDES_AGREE)
    # Rows that one parameter moves must move together, as the two of an absolute value do.
    of_rows = ratio(grad_y, largest(grad_y)[:, None])
    nudge = share * size[:, None] * join([fixed_noise(grad_x, 1), of_rows], -1) * used
    vectors, tol = (data.c, data.b, data.h, data.lower), eps_of(size) ** 0.5
    parts = nudge.split([part.shape[-1] for part in vectors], -1)
    most = max(settings.max_iter, settings.backward_max_iter)
    precise = Settings(tol, most, backward_tol=tol, backward_max_iter=most, fused=settings.fused)
    for sign in (1, -1):
        c, b, h, _ = [own + sign * part for own, part in zip(vectors, parts, strict=True)]
        near, _, y, scales, _ = best_attempt(
            SCALED, moved := data._replace(c=c, b=b, h=h), COLD, precise
        )
        side = _adjoint(moved, incoming._replace(x=near.x, y=y, saved={"column": scales}), precise)
        sides.append(side._replace(singular=side.doubted | ~near.converged))
    one, other = sides
    is_tied, moves = one.singular | other.singular, join([one.x - other.x, one.y - other.y], -1)
    first, second = (join([side.u, side.v], -1) for side in sides)
    allowed = SIDES_AGREE * (largest(first) + SIDES_AGREE * largest(grads))
    agree = (largest(moves * used) <= SIDES_AGREE * size) & (
        largest((first - second) * used) <= allowed
    )
    contested = found.doubted & (largest(first.abs() - second.abs()) > allowed)
    u, v, residual = (one.u + other.u) / 2, (one.v + other.v) / 2, one.residual.fmax(other.residual)
    if any_order:
        agree |= largest(one.u.abs() - other.u.abs()) <= allowed
        is_smooth = ((one.u - other.u).abs() <= allowed[:, None]) & ~is_tied[:, None]
        own = u.where(is_smooth, found.u)
        is_mixed = largest(own - found.u) > allowed  # then the tangents fit no one Jacobian
        found = found._replace(u=own, contested=found.doubted | is_mixed)
    mean = found._replace(u=u, v=v, residual=residual, singular=is_tied, contested=contested)
    return select(agree := agree & ~is_tied, mean, found), ~agree


def _adjoint(
    data: SparseQPData,
    incoming: Incoming,
    settings: Settings,
    crosses_ties: bool = False,
    any_order: bool = False,
) -> Sensitivities:
    """The sensitivities, found in the solution's units and given in the user's.

    Derivatives of `any_order` linearize a cone where x is, so its kinks stay in doubt.
    """
    x, y, status, saved, (grad_x, grad_y), _ = incoming
    data, change = _restated(data, x, y, saved, settings)
    grads = grad_x * change.column, change.slack(grad_y)
    incoming = Incoming(x / change.column, change.scaled_dual(y), status, {}, grads)
    found = (SCALED if settings.seeks_limit else PLAIN).sensitivities(data, incoming, settings)
    if found.contested is None:
        found = found._replace(contested=torch.zeros_like(found.singular))
    if crosses_ties:
        tied = has_solution(status) & torch.where(
            found.doubted, not any_order, _rests_on_ties(data, found)
        )
        for share in _NUDGES[-1:] if any_order else _NUDGES:
            if any_true(tied):
                few = taken(tied, data, found, incoming)
                crossed = _across_ties(*few, share, settings, any_order)  # type: ignore
                found, tied = put_all((found, tied), tied, crossed)
    x, y, u, v, of_upper, *verdicts = found
    if data.smoothing:
        of_upper = of_upper * change.row
    parts = x * change.column, change.dual(y), u * change.column, change.dual(v)
    return Sensitivities._make((*parts, of_upper, *verdicts))


class ConeSolver(SparseQPSolver):
    """With cones and a tolerance, it saves the scales that suit the solution as "column"."""

    any_order = False  # whether its adjoints serve forward mode and higher derivatives too

    def shapes(self, data: SparseQPData, settings: Settings) -> dict[str, Sequence[int]]:
        shapes = super().shapes(data, settings)
        if data.cones and settings.tol:
            nodes = sum(part.shape[-1] for part in (data.c, data.b, data.h)) + 1
            shapes["column"] = *shapes["status"], nodes
        return shapes

    def outcome(
        self, data: SparseQPData, start: Pair, settings: Settings, callback: Callback | None
    ) -> Outcome:
        """With cones, the best of several attempts in different units; for fixed steps, one."""
        if not data.cones:
            return super().outcome(data, start, settings, callback)
        if not settings.tol:
            return attempt(PLAIN, data, None, start, settings, callback)
        batch = self.sizes(data).batch
        shown = callback and (
            lambda step: callback(tree_map(lambda t: t.view(batch + t.shape[1:]), step))
        )

        def solved(data: SparseQPData, start: Pair) -> Outcome:
            found, violation, y, scales, _ = best_attempt(PLAIN, data, start, settings, shown)
            x = Rescaling.of(data, scales).inside_cones(found.x)
            return Outcome(found._replace(x=x), violation, {"held": y, "column": scales})

        outcome = _in_chunks(solved, batch, 2**62 if callback else _CHUNK, data, start)
        if data.layer == "CvxpyLayer" and is_unrotated(data.cones):
            lost = Rescaling.of(data).cancels(outcome.solution.x)
            report_doubt(data.layer, lost, _REBUILD, settings.on_failure, backward=False)
        return outcome

    def sensitivities(
        self, data: SparseQPData, incoming: Incoming, settings: Settings
    ) -> Sensitivities:
        """In the solution's units, and across ties where the backward pass is a checked one."""
        is_checked = settings.seeks_limit and settings.backward_tol and not data.smoothing
        if not data.cones:
            found = super().sensitivities(data, incoming, settings)
            # CVXPY's rewriting adds ties that the model does not have. Those of a QP are its own.
            if not (
                is_checked and data.layer == "CvxpyLayer" and any_true(_rests_on_ties(data, found))
            ):
                return found
        if not is_checked:
            return _adjoint(data, incoming, settings)
        checked = functools.partial(
            _adjoint, settings=settings, crosses_ties=True, any_order=self.any_order
        )
        return _in_chunks(checked, incoming.x.shape[:-1], _CHUNK, data, incoming)

    def attached(
        self, data: SparseQPData, found: Solution, saved: Named, settings: Settings
    ) -> Tensors:
        """With cones, the derivative rule is applied to the program in the solution's units."""
        rule = functools.partial(attaching.attached, _AnyOrder())
        if not data.cones:
            return rule(data, found, saved, settings)
        data, change = _restated(data, found.x, saved["held"], saved, settings)
        saved = {"held": change.scaled_dual(saved["held"])}
        x, dual = rule(data, found._replace(x=found.x / change.column), saved, settings)
        return x * change.column, change.dual(dual)


class _AnyOrder(ConeSolver):
    any_order = True
