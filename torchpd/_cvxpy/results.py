"""From the cone program's solution to the model's, and back for a warm start."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import arguments, host
from .._base.batch import finite
from .._solution import LIMITS, Callback, Solution
from .._torch.layer import checked_start, initial_point
from .._torch.objective import Values, with_objective
from .maps import taken
from .plan import Plan, offset

_POINT = "whole_point_of_torchpd"  # an attribute of the status: the cone program's x and dual


class Call(NamedTuple):
    plan: Plan
    sources: list[Tensor]
    like: Tensor  # of the solve's dtype and device, and of size 1 in each of its dimensions
    dtype: torch.dtype


def _dual(found: Solution, plan: Plan) -> Tensor:
    """With the rotated cones as CVXPY has them."""
    if (first := plan.get("rotated")) is None:
        return found.dual
    first = first.to(found.dual.device)
    u, v = found.dual[..., first] / 2, found.dual[..., first + 1] / 2
    return found.dual.index_copy(-1, first, u + v).index_copy(-1, first + 1, u - v)


def _natural(values: Tensor, are_logarithms: bool) -> Tensor:
    return values.where(values.isnan(), finite(values).exp()) if are_logarithms else values


def outputs(found: Solution, call: Call) -> tuple[Tensor, ...]:
    parts = []
    for reading in call.plan["outputs"]:
        part, shape = _dual(found, call.plan) if reading["is_dual"] else found.x, reading["shape"]
        if reading["take"] is None and math.prod(shape) != part.shape[-1]:
            part = part.narrow(-1, reading["first"], math.prod(shape))
        part = taken(part, reading["take"], reading["scale"])
        part = _natural(part, call.plan["gp"] and not reading["is_dual"])
        if len(shape) != 1:
            part = part.reshape((*part.shape[:-1], *shape))
        # A copy, so that writing to one output changes neither another nor the objective.
        parts.append(part.to(call.dtype, memory_format=torch.contiguous_format, copy=True))
    return tuple(parts)


def _presented(found: Solution, call: Call) -> Solution:
    dual = taken(_dual(found, call.plan), call.plan["duals"], None).to(call.dtype)
    residual = found.residual.to(call.dtype)
    return Solution(outputs(found, call), dual, found.status, found.iterations, residual)


def show(callback: Callback, call: Call, step: Solution) -> object:
    return callback(_presented(step, call))


def _objective(found: Solution, call: Call) -> Values:
    value = found.objective
    value = torch.where(value.isinf(), 0, value + offset(call.plan, call.sources, call.like))
    value = -value if call.plan["maximize"] else value
    return Values(_natural(value, call.plan["gp"]).to(call.dtype), None)


def solution(found: Solution, call: Call) -> Solution:
    values = functools.partial(_objective, found, call)
    result = with_objective(_presented(found, call), values, [found.x, *call.sources])
    if host.TRACES_OBJECTS or not torch.compiler.is_compiling():
        ends = math.inf, 0.0 if call.plan["gp"] else -math.inf
        setattr(result.status, LIMITS, ends[::-1] if call.plan["maximize"] else ends)
    if not host.is_watched():
        setattr(result.status, _POINT, (found.x.detach(), found.dual.detach()))
    return result


def start(warm_start: Any, call: Call) -> Solution | Tensor | None:
    """Auxiliary variables and multipliers start at zero unless the `Solution` still knows them."""
    if warm_start is None or isinstance(warm_start, bool):
        return None
    plan, like, given = call.plan, call.like, initial_point(warm_start)[0]
    if not isinstance(given, (tuple, list)) or len(given) != len(plan["outputs"]):
        raise TypeError(
            f"warm_start must be a Solution of this layer or a tuple of its {len(plan['outputs'])} "
            f"outputs, got {arguments.describe(given)}"
        )
    batch = torch.broadcast_shapes(like.shape[:-1], *[part.shape[:-1] for part in call.sources])
    x = like.new_zeros(*batch, plan["data"][1]["size"])
    for value, reading in zip(given, plan["outputs"]):  # noqa: B905
        part = checked_start("warm_start.x", value, (*batch, *reading["shape"]), like)
        if part is not None and not reading["is_dual"]:
            size, index = math.prod(reading["shape"]), reading["take"]
            if index is None:
                index = torch.arange(size, device=like.device) + reading["first"]
            part = (part.log() if plan["gp"] else part).reshape(*batch, size)
            x = x.index_copy(-1, index.to(like.device), part)
    point = getattr(getattr(warm_start, "status", None), _POINT, None)
    if point is None or point[0].shape != x.shape:
        return x
    return warm_start._replace(x=point[0], dual=point[1])
