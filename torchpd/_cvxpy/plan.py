"""All that a layer keeps of its model: tensors and plain values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from torch import Tensor

from .elimination import without_definitions
from .inputs import Slot
from .maps import Map, affine_map, tensor
from .model import PAIR, Model, Monomials, Output, added, constants
from .squares import Squared, SquaredBlocks, varies, without_squares


class OutputPlan(TypedDict):
    """An output is scale·x[take], or the same of the dual.

    In stored layers of release 0.3.0, `take` is None for a stretch that starts at the key "first".
    """

    is_dual: bool
    shape: tuple[int, ...]
    take: Tensor
    scale: Tensor | None


class ModelPlan(TypedDict):
    slots: list[Slot]
    sources: list[tuple[int, bool]]  # a parameter's position, and whether to take its logarithm
    squares: list[SquaredBlocks]  # each appends to the sources
    data: list[Map]  # of Q, c, A, b, G and h
    places: list[Tensor]  # of Q, A and G
    cones: str
    rotated: Tensor | None  # the first row of each rotated cone; older layers lack it
    duals: Tensor | None  # the rows that all plans have, if this one has more
    offset: list[Map]  # the product of these two vectors is the objective's constant
    outputs: list[OutputPlan]
    maximize: bool
    gp: bool


def _output_plan(output: Output) -> OutputPlan:
    is_dual, entries, weight = output
    scale = np.ravel(-weight if is_dual else weight)
    own = None if (scale == 1).all() else tensor(scale)
    return OutputPlan(is_dual=is_dual, shape=entries.shape, take=tensor(entries.ravel()), scale=own)


def _offset(corner: Monomials, widths: Sequence[int]) -> list[Map]:
    """Returns two maps whose inner product is the objective's constant, from the `corner`."""
    second, first = np.divmod(corner.factor, PAIR)
    each = np.arange(len(first))
    sides = (first, corner.value / 2), (second, np.ones(len(each)))
    return [affine_map(Monomials(each, each, *side), len(each), widths) for side in sides]


def plans(model: Model, gp: bool) -> list[ModelPlan]:
    """Returns the fastest, and if that may lose accuracy for some values, one that does not."""
    model, widths = without_definitions(model), [source.size for source in model.sources]
    # A parameter without effect on x must still give it a batch, and get a gradient of zero.
    starts = np.cumsum([1, *widths])
    factors = np.append(model.cost.factor[model.cost.row < model.variables], model.rows.factor)
    read = np.searchsorted(starts, factors, "right") - 1
    idle = starts[np.setdiff1d(np.flatnonzero(widths), read)]
    fast = without_squares(model, widths, of_parameters=True)
    found = [_plan(fast, idle, gp, None)]
    if any(map(varies, fast.groups)):
        safe = without_squares(model, widths, of_parameters=False)
        rows = np.delete(np.arange(model.height), safe.removed)
        found.append(_plan(safe, idle, gp, tensor(np.flatnonzero(~np.isin(rows, fast.removed)))))
    return found


def _with_rotated_cones(model: Model) -> tuple[Model, np.ndarray]:
    """Restates as rotated the second-order cones that get sparser by it; also their first rows.

    CVXPY states ‖w‖² ≤ 4uv by the rows u + v and u − v, which lose the smaller of the two.
    """
    cones, height = model.cones, model.height
    first = np.array(cones.starts(height))[: len(cones.second_order)]

    def rotated(u: np.ndarray) -> Monomials:
        v, rest = u + 1, np.setdiff1d(np.arange(height), [u, u + 1])
        halves = constants(np.r_[u, u, v], np.r_[u, v, u], 0.5), constants(v, v, -0.5)
        return added(constants(rest, rest), *halves).times(model.rows).summed()

    saved = np.bincount(model.rows.row, None, height) - np.bincount(
        rotated(first).row, None, height
    )
    numbers = np.flatnonzero(saved[first] + saved[first + 1] > 0)
    cones = cones._replace(rotated=tuple(numbers.tolist()))
    return model._replace(rows=rotated(first[numbers]), cones=cones), first[numbers]


def _plan(squared: Squared, idle: np.ndarray, gp: bool, duals: Tensor | None) -> ModelPlan:
    """Splits the model into Q, c, A, b, G and h. c reads the entries `idle` of θ, times zero."""
    model, squares, widths, _ = squared
    model, rotated = _with_rotated_cones(model)
    n, m = model.variables, model.equalities
    cost, last_row = model.cost.split(model.cost.row < n)
    equal, below = model.rows.split(model.rows.row < m)
    idling = Monomials(np.zeros_like(idle), np.full_like(idle, n), idle, np.zeros(len(idle)))
    groups = [
        (added(cost, idling), n, 1, 1),
        (equal, m, 1, -1),
        (below._replace(row=below.row - m), model.height - m, -1, 1),
    ]
    data, places = [], []
    for terms, height, matrix_sign, vector_sign in groups:
        matrix, vector = terms.split(terms.column < n)
        own, entry = np.unique(matrix.row * n + matrix.column, return_inverse=True)
        places.append(tensor(own))
        data.append(affine_map(matrix._replace(row=entry).scaled(matrix_sign), len(own), widths))
        data.append(affine_map(vector.scaled(vector_sign), height, widths))
    return ModelPlan(
        slots=model.slots,
        sources=[(source.parameter, source.logarithm) for source in model.sources],
        squares=squares,
        data=data,
        places=places,
        cones=model.cones.code(),
        rotated=tensor(rotated) if len(rotated) else None,
        duals=duals,
        offset=_offset(last_row.where(last_row.column == n), widths),
        outputs=[_output_plan(output) for output in model.outputs],
        maximize=model.maximize,
        gp=gp,
    )
