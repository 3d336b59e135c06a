"""The common base of terms and operators: plain objects whose tensors a layer can find.

Parts offer the rest of the package the hooks named `torchpd_*`, each declared once on a base class.
The prefix keeps them apart from whatever a user's subclass defines. They are not public.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from .arguments import describe, is_complex
from .trees import tree_leaves

_Self = TypeVar("_Self", bound="Part")
_Value = TypeVar("_Value")
Convert = Callable[[Tensor], Tensor]


class Part:
    """A term, an operator or a schedule. Its attributes hold its tensors and other parts."""

    __array_ufunc__ = None  # so that NumPy leaves `value * part` to the part

    def torchpd_members(self) -> Iterator[tuple[str, object]]:
        """The attributes by name, with tuples unpacked."""
        for name, value in vars(self).items():
            for member in value if type(value) is tuple else (value,):
                yield name, member

    def torchpd_tensors(self, prefix: str) -> dict[str, Tensor]:
        """Every tensor held, also through other parts, by a name fit for error messages."""
        found: dict[str, Tensor] = {}
        for index, (name, member) in enumerate(self.torchpd_members()):
            label = f"{prefix}.{name}"
            label += f"[{index}]" if any(key.startswith(label) for key in found) else ""
            if isinstance(member, Tensor):
                found[label] = member
            elif isinstance(member, Part):
                found.update(member.torchpd_tensors(label))
        return found

    def torchpd_is_built_in(self) -> bool:
        """Whether none of the user's code runs inside."""
        return is_own(self) and all(is_built_in(member) for _, member in self.torchpd_members())

    def torchpd_converted(self: _Self, convert: Convert) -> _Self:
        """A shallow copy with `convert` applied to every tensor."""
        clone = copy.copy(self)
        vars(clone).update({name: converted(value, convert) for name, value in vars(self).items()})
        return clone

    def torchpd_formula(self) -> str:
        """How it reads in an expression: its name, and the arguments that are not defaults."""
        fields = []
        for name, parameter in inspect.signature(type(self).__init__).parameters.items():
            value = vars(self).get(name)
            # Axis weights are stored as ones where the user gave None.
            ones = parameter.default is None and type(value) is tuple and set(value) == {1}
            if not (value is None or ones or brief(value) == brief(parameter.default)):
                fields.append(f"{name}={brief(value)}")
        return f"{type(self).__name__}({', '.join(fields)})"

    def __repr__(self) -> str:
        return self.torchpd_formula()


def is_own(part: Part) -> bool:
    """Whether its class is torchpd's and no subclass of the user's, which might do anything."""
    return type(part).__module__.startswith("torchpd.")


def is_built_in(value: object) -> bool:
    """Whether a value brings none of the user's code along."""
    return value.torchpd_is_built_in() if isinstance(value, Part) else not callable(value)


def tensors_in(tree: object) -> list[Tensor]:
    """Every tensor in a nest of containers and parts."""
    found = []
    for leaf in tree_leaves(tree):
        if isinstance(leaf, Part):
            found += tensors_in(list(leaf.torchpd_members()))
        elif isinstance(leaf, Tensor):
            found.append(leaf)
    return found


def brief(value: object) -> str:
    """A value in a formula. A tensor shows its shape alone."""
    if isinstance(value, Part):
        return value.torchpd_formula()
    if isinstance(value, Tensor):
        return f"tensor[{', '.join(map(str, value.shape))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(brief, value))}{',' * (len(value) == 1)})"
    if isinstance(value, float):
        return f"{value:g}"
    return getattr(value, "__name__", None) or describe(value)


def converted(value: _Value, convert: Convert) -> _Value:
    """A tensor, a part or a tuple of them, with `convert` applied to every tensor.

    It sees a complex one as real pairs, so that no change of dtype drops the imaginary part.
    """
    if is_complex(value):
        return torch.view_as_complex(convert(torch.view_as_real(value.resolve_conj())))  # type: ignore
    if type(value) is tuple:
        return tuple(converted(member, convert) for member in value)  # type: ignore
    if isinstance(value, Part):
        return value.torchpd_converted(convert)
    return convert(value) if isinstance(value, Tensor) else value  # type: ignore[return-value]
