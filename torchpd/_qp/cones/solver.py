"""Cone programs, solved and differentiated in units that suit their solutions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.utils._pytree import tree_map

from ..._base.host import any_true
from ..._methods.implicit import Tensors
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, report_doubt
from ..._torch.solver import Named, Pair
from .. import attaching
from ..in_torch.route import is_staged
from ..outcome import Incoming, Outcome, Sensitivities
from ..qp_statement import SparseQPData, SparseQPSolver
from .adjoints import adjoint, restated, rests_on_ties
from .attempts import PLAIN, attempt, best_attempt, taken
from .product import is_unrotated
from .scaling import Rescaling

_CHUNK = 2**22  # entries of the matrices at a time, since each problem scales its own copy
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
        unflattened = functools.partial(tree_map, lambda t: t.view(batch + t.shape[1:]))
        shown = callback and (lambda step: callback(unflattened(step)))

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
        is_checked = is_staged(settings) and settings.backward_tol and not data.smoothing
        if not data.cones:
            found = super().sensitivities(data, incoming, settings)
            # CVXPY's rewriting adds ties that the model does not have. Those of a QP are its own.
            if not (
                is_checked and data.layer == "CvxpyLayer" and any_true(rests_on_ties(data, found))
            ):
                return found
        if not is_checked:
            return adjoint(data, incoming, settings)
        checked = functools.partial(
            adjoint, settings=settings, crosses_ties=True, any_order=self.any_order
        )
        return _in_chunks(checked, incoming.x.shape[:-1], _CHUNK, data, incoming)

    def attached(
        self, data: SparseQPData, found: Solution, saved: Named, settings: Settings
    ) -> Tensors:
        """With cones, the derivative rule is applied to the program in the solution's units."""
        rule = functools.partial(attaching.attached, _AnyOrder())
        if not data.cones:
            return rule(data, found, saved, settings)
        data, change = restated(data, found.x, saved["held"], saved, settings)
        saved = {"held": change.scaled_dual(saved["held"])}
        x, dual = rule(data, found._replace(x=found.x / change.column), saved, settings)
        return x * change.column, change.dual(dual)


class _AnyOrder(ConeSolver):
    any_order = True
