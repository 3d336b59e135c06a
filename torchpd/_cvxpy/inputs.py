"""The tensors of a call: their shapes, and whether they have the parameters' attributes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor

from .._base import arguments, host, linalg
from .._torch.layer import poison

_BOUND_SLACK = 2e-5  # rounding and finite differences may cross a bound by this much
_OFF_PATTERN = 1e-2  # of a matrix's norm; less is taken for rounding or a finite difference


class Slot(TypedDict):
    """What is known of a parameter."""

    name: str
    shape: tuple[int, ...]
    attribute: str  # the names of those that bound it
    lower: Tensor | None
    upper: Tensor | None
    logarithm: bool
    symmetric: bool
    definite: int  # 1 for PSD, −1 for NSD
    zeros: Tensor | None  # the entries outside a diagonal or sparse pattern


def _own_batch(label: str, value: Tensor, shape: tuple[int, ...]) -> tuple[int, ...]:
    extra = value.ndim - len(shape)
    if extra < 0 or tuple(value.shape[extra:]) != shape:
        raise ValueError(
            f"Invalid parameter {'dimensionality' if extra < 0 else 'shape'} for {label}: "
            f"expected {shape} after any batch dimensions, got {tuple(value.shape)}"
        )
    return tuple(value.shape[:extra])


def _batch_rank(batches: dict[str, tuple[int, ...]]) -> int:
    """Returns the number of batch dimensions, unless the shapes clash or are ambiguous."""
    try:
        full = tuple(arguments.batch_shape(batches))
    except ValueError as error:
        raise ValueError(f"Inconsistent batch sizes; {error}") from None
    for label, own in batches.items():
        if len(own) < len(full) and math.prod(own) > 1 and own == full[: len(own)]:
            raise ValueError(
                f"Invalid parameter dimensionality: {label} has the batch shape {own}, which fits "
                f"either end of the others' {full}; give it dimensions of size 1 to say which"
            )
    return len(full)


def described(
    values: Sequence[Any], slots: Sequence[Slot]
) -> tuple[torch.dtype, torch.device, int]:
    """Checks the values, and returns the result's dtype, device and count of batch dimensions."""
    if len(values) != len(slots):
        names = ", ".join([slot["name"] for slot in slots])
        raise ValueError(
            f"A tensor must be provided for each CVXPY parameter ({names}): received "
            f"{len(values)} tensors, expected {len(slots)}"
        )
    tensors, batches = {}, {}
    for index, slot in enumerate(slots):
        label = f"parameter {index} ({slot['name']})"
        tensors[label] = arguments.real_tensor(label, values[index])
        batches[label] = _own_batch(label, values[index], slot["shape"])
    has_floats = any([value.is_floating_point() for value in values])  # noqa: C419 (to compile)
    dtype = arguments.result_dtype(tensors) if has_floats else torch.get_default_dtype()
    return dtype, arguments.common_device(tensors), _batch_rank(batches) if slots else 0


def _faults(value: Tensor, slot: Slot, eps: float) -> Iterator[tuple[Tensor, str]]:
    """Yields masks of entries that break an attribute, each with what they should have been."""
    slack, lower, upper = max(_BOUND_SLACK, eps), slot["lower"], slot["upper"]
    if slot["logarithm"]:
        yield value <= 0, "positive under gp=True; pass it through softplus or exp"
    demand = f"as its attribute {slot['attribute']} says; clamp it, or drop the attribute"
    if lower is not None:
        yield value + slack < lower.to(value), demand
    if upper is not None:
        yield value - slack > upper.to(value), demand
    if slot["definite"]:
        size = torch.linalg.matrix_norm(value, keepdim=True)
        shifted = value * slot["definite"] + slack * size * linalg.identity(value)
        failed = linalg.cholesky(shifted)[1][..., None, None]
        kind, sign = ("positive", "") if slot["definite"] > 0 else ("negative", "-")
        advice = f"{kind} semidefinite; build it as {sign}L @ L.mT"
        yield failed & (size > 0) & (size < math.inf), advice


def _warn_of_unused(value: Tensor, unused: Tensor, slot: Slot, what: str) -> None:
    """Warns if the part of a value that the model leaves `unused` is more than rounding."""
    lost, size = (part.flatten(-len(slot["shape"])).norm(dim=-1) for part in (unused, value))
    if host.any_true(lost > _OFF_PATTERN * size):
        warnings.warn(f"CvxpyLayer: parameter {slot['name']} {what}", stacklevel=2)


def admitted(value: Tensor, slot: Slot, eps: float, may_read: bool) -> Tensor:
    """Returns it as the model takes it. A wrong one raises if the host `may_read`, or is NaN."""
    if slot["symmetric"]:
        given, value = value.detach(), (value + value.mT) / 2
        if may_read:
            what = "is not symmetric; its symmetric part is used"
            _warn_of_unused(given, given - value.detach(), slot, what)
    if may_read and slot["zeros"] is not None:
        given, what = value.detach(), "has entries outside its pattern; they count as zero"
        _warn_of_unused(given, given * slot["zeros"].to(given.device), slot, what)
    for mask, demand in _faults(value.detach(), slot, eps):
        if not may_read:
            value = poison(mask, value)
        elif host.any_true(mask):
            raise ValueError(f"parameter {slot['name']} must be {demand}")
    return value
