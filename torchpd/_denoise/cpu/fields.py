"""Arithmetic on the groups of a field's entries that share one norm.

A group spans the directions if TV is isotropic, and the channels if they are coupled. Fields come
as functions, which are called within the loop over the channels.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._jit.values import Value
from .grid import Field, PixelCell, each, product, total


def per_group(cell: PixelCell, field: Field) -> Field:
    """One entry per group, from a field whose entries are equal within groups."""
    return field[:1] if cell.isotropic else field


def group_dot(cell: PixelCell, left: Callable[[], Field], right: Callable[[], Field]) -> Field:
    """For each direction, the inner product over its group."""
    field = cell.channel_sum(lambda: product(left(), right()), cell.ndim)
    return [total(field)] * cell.ndim if cell.isotropic else field


def group_norm(cell: PixelCell, field: Callable[[], Field]) -> Field:
    """For each direction, the Euclidean norm of its group."""
    if not (cell.isotropic or cell.coupled):
        return [abs(value) for value in field()]
    tiny, squares = float(cell.limits.tiny), group_dot(cell, field, field)
    return [s.at_least(tiny).rough_sqrt().unless(s < tiny, 0) for s in squares]


def over_length(cell: PixelCell, values: Field, squares: Field, inside: float) -> Field:
    """For each group, value / length outside the weight's ball and `inside` within it."""

    def quotient(value: Value, square: Value, weight: Value) -> Value:
        outside = value.rough_quotient(square.at_least(float(cell.limits.tiny)).rough_sqrt())
        return outside.unless(square < weight * weight, inside)

    return each(quotient, values, squares, cell.weights())
