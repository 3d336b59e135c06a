"""Cone programs, solved and differentiated in units that suit their solutions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..._base.host import any_true
from ..._methods.implicit import Tensors
from ..._methods.settings import Settings
from ..._solution import Callback, Solution, report_doubt
from ..._torch.solver import Named, Pair
from .. import attaching
from ..in_torch.route import is_staged
from ..outcome import Outcome, Sensitivities
from ..qp_statement import SparseQPData, SparseQPSolver
from ..routing import Sizes
from .adjoints import adjoint, restated, rests_on_ties
from .attempts import PLAIN, Attempt, attempt, best_attempt, taken
from .product import is_unrotated
from .scaling import Scaling

_CHUNK = 2**22  # entries of the matrices at a time, since each problem scales its own copy
_REBUILD = (
    "may hold a square too far from 1 for a layer stored by release 0.3.0: build the layer again"
)


def _in_chunks(compute: Callable[..., Any], batch: Any, chunk: int, data: Any, *parts: Any) -> Any:
    """`compute` gets problems along one dimension."""
    size = chunk // sum(part.shape[-1] for part in data[:6]) + 8
    if len(batch) == 1 and batch[0] <= size:
        return compute(data, *parts)
    numbers = torch.arange(batch.numel(), device=data.c.device).view(batch) // size
    found = [compute(*taken(numbers == number, data, *parts)) for number in numbers.unique()]
    return tree_map(lambda *own: torch.cat(own).view(batch + own[0].shape[1:]), *found)


class ConeSolver(SparseQPSolver):
    """Saves scales that suit the solution as "column"."""

    any_order = False  # whether its adjoints serve forward mode and higher derivatives too

    def shapes(self, data: SparseQPData, settings: Settings) -> Mapping[str, Sequence[int]]:
        shapes = dict(super().shapes(data, settings))
        if data.cones:
            shapes["column"] = (
                *shapes["status"],
                sum(part.shape[-1] for part in (data.c, data.b, data.h)) + 1,
            )
        return shapes

    def outcome(
        self,
        data: SparseQPData,
        sizes: Sizes,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
    ) -> Outcome:
        if not data.cones:
            return super().outcome(data, sizes, start, settings, callback)

        def show(step: Solution) -> object:
            assert callback
            return callback(tree_map(lambda t: t.view(sizes.batch + t.shape[1:]), step))

        def solved(data: SparseQPData, start: Pair) -> Attempt:
            found = best_attempt(PLAIN, data, start, settings, callback and show)
            x = Scaling.of(data, found.scales).inside_cones(found.solution.x)
            return found._replace(solution=found.solution._replace(x=x))

        if not settings.tol:
            return attempt(PLAIN, data, None, start, settings, callback)
        found = _in_chunks(solved, sizes.batch, 2**62 if callback else _CHUNK, data, start)
        if data.layer == "CvxpyLayer" and is_unrotated(data.cones):
            lost = Scaling.of(data).cancels(found.solution.x)
            report_doubt(data.layer, lost, _REBUILD, settings.on_failure, backward=False)
        return Outcome(
            found.solution, found.violation, {"held": found.held, "column": found.scales}
        )

    def sensitivities(
        self,
        data: SparseQPData,
        x: Tensor,
        saved: Named,
        grads: tuple[Tensor, Tensor],
        settings: Settings,
        of_matrix: bool,
    ) -> Sensitivities:
        is_checked = is_staged(settings) and settings.backward_tol and not data.smoothing
        if not data.cones:
            found = super().sensitivities(data, x, saved, grads, settings, of_matrix)
            # CVXPY's rewriting adds ties that the model does not have. Those of a QP are its own.
            is_model = is_checked and data.layer == "CvxpyLayer"
            if not (is_model and any_true(rests_on_ties(data, found))):
                return found
        if not is_checked:
            return adjoint(data, x, saved, grads, settings)
        solved = saved.get("solved", x.new_ones(x.shape[:-1], dtype=torch.bool))
        kept = {"held": saved["held"], "column": saved.get("column"), "solved": solved}
        checked = functools.partial(
            adjoint, settings=settings, crosses_ties=True, any_order=self.any_order
        )
        return _in_chunks(checked, x.shape[:-1], _CHUNK, data, x, kept, grads)

    def attached(
        self, data: SparseQPData, found: Solution, saved: Named, settings: Settings
    ) -> Tensors:
        rule = functools.partial(attaching.attached, _AnyOrder())
        if not data.cones:
            return rule(data, found, saved, settings)
        data, change, kept = restated(data, found.x, saved, settings)
        if "column" in saved:  # the data is in those units by now
            kept = {**kept, "column": torch.ones_like(saved["column"])}
        x, dual = rule(data, found._replace(x=found.x / change.column), kept, settings)
        return x * change.column, change.dual(dual)


class _AnyOrder(ConeSolver):
    any_order = True
