"""Remembering the shapes that a statement implies, which take a pass through all its parts."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from torch import Tensor

from .._base.host import is_watched
from .._base.part import Part
from .._base.structure import KEPT

_Result = TypeVar("_Result")
_kept: dict[Hashable, Any] = {}


class _Foreign(Exception):
    """The user's code may give other shapes each time."""


def _outline(value: object) -> Hashable:
    if isinstance(value, Tensor):
        return value.shape, value.layout
    if isinstance(value, Part) and type(value).__module__.startswith("torchpd."):
        return type(value), *[_outline(member) for member in vars(value).values()]
    if isinstance(value, tuple | list):
        return tuple([_outline(member) for member in value])
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float | dict):  # a coefficient, or a cache
        return type(value).__name__
    raise _Foreign


def remembered(infer: Callable[..., _Result], *given: object) -> _Result:
    """For a function whose result holds no tensors, and follows from the shapes of the parts."""
    try:
        key = None if is_watched() else (infer, _outline(given))
    except _Foreign:
        key = None
    if key is None:
        return infer(*given)
    if (found := _kept.get(key)) is None:
        if len(_kept) >= KEPT:
            _kept.clear()
        found = _kept[key] = infer(*given)
    return found  # type: ignore[no-any-return]
