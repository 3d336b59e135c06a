"""Arithmetic on fields, and on the groups of their entries that share one norm."""

from __future__ import annotations

import operator
from collections.abc import Callable

from ..._jit.values import Value
from .grid import Cell, Field


def each(function: Callable[..., Value], *fields: Field) -> Field:
    return [function(*parts) for parts in zip(*fields, strict=True)]


def product(left: Field, right: Field) -> Field:
    return each(operator.mul, left, right)


def total(field: Field) -> Value:
    return sum(field[1:], field[0])


def per_group(cell: Cell, field: Field) -> Field:
    return field[:1] if cell.isotropic else field


def group_dot(cell: Cell, left: Callable[[], Field], right: Callable[[], Field]) -> Field:
    """For each direction, the inner product over its group."""
    field = cell.channel_sum(lambda: product(left(), right()), cell.ndim)
    return [total(field)] * cell.ndim if cell.isotropic else field


def group_norm(cell: Cell, field: Callable[[], Field]) -> Field:
    if not (cell.isotropic or cell.coupled):
        return [abs(value) for value in field()]
    tiny, squares = float(cell.limits.tiny), group_dot(cell, field, field)
    return [s.at_least(tiny).rough_sqrt().unless(s < tiny, 0) for s in squares]


def over_length(cell: Cell, values: Field, squares: Field, inside: float) -> Field:
    """For each group, value / length outside the weight's ball and `inside` within it."""

    def quotient(value: Value, square: Value, weight: Value) -> Value:
        outside = value.rough_quotient(square.at_least(float(cell.limits.tiny)).rough_sqrt())
        return outside.unless(square < weight * weight, inside)

    return each(quotient, values, squares, cell.weights())
