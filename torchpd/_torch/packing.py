"""A layer's arguments as text and flat lists, which an op can take and a transform can see into.

The text is JSON. A part is an object whose key "" names its class, and a number stands for the next
value of one of the lists: 0 tensors, 1 floats, 2 integers, 3 other objects. Exported programs store
the text, so its form never changes.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import operators, schedules, terms
from ..operators._algebra import Product, Sum, Transposed
from ..operators._filters import ModuleBank
from ..operators._tgv import Bends, Image, Jumps
from ..schedules import Learned
from ..terms._algebra import Added, Composed, Nested, Scaled, Shifted

_PUBLIC_MODULES = (operators, schedules, terms)
_EXPRESSIONS = (Product, Sum, Transposed, Added, Composed, Nested, Scaled, Shifted)
_CLASSES = {name: getattr(module, name) for module in _PUBLIC_MODULES for name in module.__all__}
_CLASSES |= {kind.__name__: kind for kind in (*_EXPRESSIONS, Image, Jumps, Bends)}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_LEARNED_FIELDS = ("steps", "penalty", "dual_step", "proximal", "relaxation")


class Packed(NamedTuple):
    """The text and its lists. `objects` has what no op takes: users' code and sparse tensors."""

    text: str
    tensors: Sequence[Tensor]
    floats: Sequence[float]
    integers: Sequence[int]
    objects: Sequence[object] = ()


def _list_index(value: object) -> int:
    """Which of the lists of `Packed` takes this value."""
    if isinstance(value, Tensor) and value.layout == torch.strided:
        return 0
    if isinstance(value, (float, torch.SymFloat)):
        return 1
    return 2 if isinstance(value, (int, torch.SymInt)) else 3


def _text(value: Any, lists: tuple[list[Any], ...]) -> str:
    """The value as JSON, while its leaves go to `lists`. Compile cannot trace `json.dumps`."""
    if value is None or value is True or value is False:
        return "null" if value is None else "true" if value else "false"
    if isinstance(value, str) and value.isprintable():
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if isinstance(value, (tuple, list)):
        return "[" + ",".join([_text(member, lists) for member in value]) + "]"
    if type(value) is ModuleBank:
        value = value.plain()
    if type(value) in _NAMES:
        names = _LEARNED_FIELDS if type(value) is Learned else list(value.__dict__)
        fields = ['"' + name + '":' + _text(getattr(value, name), lists) for name in names]
        return "{" + ",".join(['"":"' + _NAMES[type(value)] + '"', *fields]) + "}"
    index = _list_index(value)
    lists[index].append(value)
    return str(index)


def pack(value: object) -> Packed:
    """A nest of tuples, parts and plain values, taken apart into text and lists."""
    lists: tuple[list[Any], ...] = [], [], [], []
    return Packed(_text(value, lists), *lists)


def _built(node: Any, sources: Sequence[Iterator[Any]]) -> Any:
    """The value that a node of the parsed text stands for, with its leaves taken from `sources`."""
    if isinstance(node, list):
        return tuple(_built(member, sources) for member in node)
    if not isinstance(node, dict):
        return next(sources[node]) if type(node) is int else node
    kind = _CLASSES[node.pop("")]
    fields = {name: _built(member, sources) for name, member in node.items()}
    part = Learned(int(fields.pop("steps"))) if kind is Learned else object.__new__(kind)
    vars(part).update(fields)
    return part


def unpack(packed: Packed) -> Any:
    """The inverse of `pack`. Sequences come back as tuples."""
    text, *lists = packed
    return _built(json.loads(text), list(map(iter, lists)))
