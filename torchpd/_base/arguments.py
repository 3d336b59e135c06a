"""Checks of user arguments. Each error names the argument, what came and what to do."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeGuard, TypeVar

import torch
from torch import Tensor

from .host import any_true

_Value = TypeVar("_Value")
Fault = tuple[Tensor, str]  # a mask of bad data, and what is wrong with it


def describe(value: object) -> str:
    """What a value is, in the words of an error message."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    is_short = isinstance(value, str | numbers.Number | None) or hasattr(value, "torchpd_formula")
    return repr(value) if is_short else type(value).__name__


def is_number(value: object) -> TypeGuard[float]:
    """Whether it is a real number of Python or NumPy, and no bool."""
    # Tuples here and wherever compile traces: torch 2.6 cannot trace a union of types.
    return isinstance(value, (int, float, numbers.Real)) and not isinstance(value, bool)


def is_complex(value: object) -> TypeGuard[Tensor]:
    """Whether it is a complex tensor."""
    return isinstance(value, Tensor) and value.is_complex()


def real_tensor(
    name: str, value: object, min_ndim: int = 0, layout: str = "", *, or_complex: bool = False
) -> Tensor:
    """The value, if it is a dense real tensor with at least `min_ndim` dimensions.

    `layout`, such as "(..., m, n)", names them in the error.
    """
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {describe(value)}; "
            "convert NumPy arrays and lists with torch.as_tensor"
        )
    if value.is_complex() and not or_complex:
        raise TypeError(
            f"{name} must be real, got {value.dtype}; hold real and imaginary parts as channels"
        )
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {value.layout}; call .to_dense()")
    if value.ndim < min_ndim:
        raise ValueError(
            f"{name} must have at least {min_ndim} dimensions{layout and ', ' + layout}, "
            f"got shape {tuple(value.shape)}"
        )
    return value


def number(name: str, value: object, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, got {describe(value)}")
    if not (value > 0 if positive else value >= 0) or not value < math.inf:
        bound = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be finite and {bound}, got {value}")
    return value if isinstance(value, float) else float(value)


def coefficient(name: str, value: object) -> float | Tensor:
    """A non-negative number, or a tensor whose sign is checked during the solve."""
    return number(name, value) if is_number(value) else real_tensor(name, value)


def number_or_tensor(name: str, value: object, *, or_complex: bool = False) -> float | Tensor:
    """A number of either sign, perhaps infinite, or a real tensor."""
    if not is_number(value):
        return real_tensor(name, value, or_complex=or_complex)
    if value != value:
        raise ValueError(f"{name} must not be NaN")
    return float(value)


def count(name: str, value: object, minimum: int = 1) -> int:
    """The value as an int, if it is an integer of at least `minimum`."""
    if not isinstance(value, (int, numbers.Integral)) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {describe(value)}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """The value, if it is True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {describe(value)}")
    return value


def function(name: str, value: Callable[..., _Value]) -> Callable[..., _Value]:
    """The value, if it is callable."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {describe(value)}")
    return value


def choice(name: str, value: _Value, allowed: Sequence[object]) -> _Value:
    """The value, if it is one of those `allowed`."""
    if isinstance(value, Tensor) or value not in allowed:
        listed = ", ".join(repr(option) for option in allowed)
        raise ValueError(f"{name} must be one of {listed}, got {describe(value)}")
    return value


def result_dtype(tensors: Mapping[str, Tensor]) -> torch.dtype:
    """The promoted real dtype. As in torch, 0-dimensional tensors count only when alone."""
    floats = [t.real for t in tensors.values() if t.is_floating_point() or t.is_complex()]
    if not floats:
        came = ", ".join(f"{name} is {tensor.dtype}" for name, tensor in tensors.items())
        raise TypeError(f"a floating-point input is needed, but {came}; convert with .float()")
    dtypes = [tensor.dtype for tensor in floats if tensor.ndim] or [t.dtype for t in floats]
    return functools.reduce(torch.promote_types, dtypes)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in: float64 for itself, and float32 for all narrower ones."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def common_device(tensors: Mapping[str, Tensor]) -> torch.device:
    """The one device of all tensors. As in torch, CPU scalars go with any device."""
    placed = [(name, t.device) for name, t in tensors.items() if t.ndim or t.device.type != "cpu"]
    for name, device in placed:
        if device != placed[0][1]:
            raise ValueError(
                f"{name} is on device {device} but {placed[0][0]} is on {placed[0][1]}; "
                "move them to one device with .to()"
            )
    return placed[0][1] if placed else torch.device("cpu")


def as_tensor(value: float | Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number or tensor in this dtype and place. A complex one stays so, at that precision."""
    if isinstance(value, Tensor):
        dtype = torch.promote_types(dtype, torch.complex64) if value.is_complex() else dtype
        return value.to(device=device, dtype=dtype)
    # Unlike torch.tensor, a product copies nothing to the device and stays symbolic in compile.
    return torch.ones((), dtype=dtype, device=device) * value


def batch_shape(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """Broadcast the batch shapes of the named arguments."""
    result = [1] * max([len(shape) for shape in shapes.values()])
    for shape in shapes.values():
        for axis, size in enumerate(shape, -len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size != 1 and size != result[axis]:
                came = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
                raise ValueError(
                    f"batch shapes do not broadcast: {came}; each size must match or be 1"
                )
    return torch.Size() + tuple(result)  # torch 2.6 cannot trace making one from symbols


def refuse_faults(faults: Iterable[Fault]) -> None:
    """Raise the message of the first mask that holds anywhere. Synchronizes with the host."""
    for mask, message in faults:
        if any_true(mask):
            raise ValueError(message)
