"""One call of a model: from its parameters to the cone program, and from that solution back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import arguments, host
from .._base.batch import finite
from .._qp import SparseQPData
from .._solution import LIMITS, Solution
from .._torch.layer import checked_start, initial_point
from .._torch.objective import Values, with_objective
from .inputs import admitted, described
from .maps import applied, taken
from .plan import ModelPlan
from .squares import products

_POINT = "whole_point_of_torchpd"  # an attribute of the status: the cone program's x and dual


def _exponential(values: Tensor) -> Tensor:
    """Returns exp, through which no NaN reaches the gradient of other problems' data."""
    return values.where(values.isnan(), finite(values).exp())


def mixed(rows: Tensor, first: Tensor | None, dim: int = -1, factor: float = 1) -> Tensor:
    """Puts u + v and u − v, times `factor`, in place of each u at `first` and the v after it."""
    if first is None:
        return rows
    first = first.to(rows.device)
    u, v = [factor * rows.index_select(dim, own) for own in (first, first + 1)]
    return rows.index_copy(dim, first, u + v).index_copy(dim, first + 1, u - v)


def _entries(output: Any, like: Tensor) -> Tensor:
    """Returns those of x or of the dual that an output reads, on the device of `like`."""
    if output["take"] is None:
        return torch.arange(math.prod(output["shape"]), device=like.device) + output["first"]
    return output["take"].to(like.device)  # type: ignore[no-any-return]


class ModelCall:
    """Takes the first plan that suits the values; the last, unless the host `may_read` them.

    If it `widens`, it works in the device's widest float whatever the values' dtype.

    Attributes:
        sources: The vectors that the plan's maps read.
        like: Has the solve's dtype and device, and size 1 in each batch dimension and one more.
        dtype: That of the result.
    """

    def __init__(
        self,
        plans: Sequence[ModelPlan],
        values: Sequence[Tensor],
        may_read: bool,
        widens: bool = True,
    ) -> None:
        plan, flat = plans[0], []
        self.dtype, device, rank = described(values, plan["slots"])
        device = device if values else plan["places"][0].device
        working = host.widest_float(device) if widens else arguments.working_dtype(self.dtype)
        may_read, eps = may_read and device.type != "meta", torch.finfo(self.dtype).eps
        for value, slot in zip(values, plan["slots"]):  # noqa: B905
            batch = value.shape[: value.ndim - len(slot["shape"])]
            value = admitted(value.to(device, working), slot, eps, may_read)
            shape = (*[1] * (rank - len(batch)), *batch, math.prod(slot["shape"]))
            flat.append(value if value.shape == shape else value.reshape(shape))
        sources = [flat[index].log() if log else flat[index] for index, log in plan["sources"]]
        self.like = torch.empty([1] * (rank + 1), dtype=working, device=device)
        for plan in plans if may_read else plans[-1:]:
            if (more := products(plan["squares"], sources, self.like)) is not None:
                self.plan, self.sources = plan, sources + more
                break

    def cone_program(self, smoothing: float) -> SparseQPData:
        """Applies the plan's maps. x has no bounds of its own."""
        data = [applied(affine, self.sources, self.like) for affine in self.plan["data"]]
        places = [own.to(self.like.device) for own in self.plan["places"]]
        free, eps = self.like[..., :0], torch.finfo(self.dtype).eps
        rest: Any = *data, free, free, eps, *places, smoothing, self.plan["cones"], "CvxpyLayer"
        return SparseQPData(*rest)

    def _dual(self, found: Solution) -> Tensor:
        """Returns it with the rotated cones as CVXPY has them."""
        return mixed(found.dual, self.plan.get("rotated"), factor=0.5)

    def outputs(self, found: Solution) -> tuple[Tensor, ...]:
        """Returns the variables and duals that the layer was asked for, each as a copy."""
        parts = []
        for output in self.plan["outputs"]:
            whole = self._dual(found) if output["is_dual"] else found.x
            part = taken(whole, _entries(output, whole), output["scale"])
            if self.plan["gp"] and not output["is_dual"]:
                part = _exponential(part)
            parts.append(part.reshape(part.shape[:-1] + output["shape"]).to(self.dtype))
        return tuple(parts)

    def presented(self, found: Solution) -> Solution:
        """Returns it with the outputs as its x, and the dual of the rows that all plans have."""
        dual = taken(self._dual(found), self.plan["duals"], None).to(self.dtype)
        residual = found.residual.to(self.dtype)
        return Solution(self.outputs(found), dual, found.status, found.iterations, residual)

    def solution(self, found: Solution) -> Solution:
        """Returns `presented` with the model's own objective, and what a warm start needs."""
        plan = self.plan

        def objective() -> Values:
            left, right = [finite(applied(own, self.sources, self.like)) for own in plan["offset"]]
            value = found.objective
            value = torch.where(value.isinf(), 0, value + (left * right).sum(-1))
            value = -value if plan["maximize"] else value
            return Values((_exponential(value) if plan["gp"] else value).to(self.dtype), None)

        result = with_objective(self.presented(found), objective, [found.x, *self.sources])
        if host.TRACES_OBJECTS or not torch.compiler.is_compiling():
            ends = math.inf, 0.0 if plan["gp"] else -math.inf  # if infeasible, and if unbounded
            setattr(result.status, LIMITS, ends[::-1] if plan["maximize"] else ends)
        if not host.is_watched():
            setattr(result.status, _POINT, (found.x.detach(), found.dual.detach()))
        return result

    def start(self, warm_start: Any) -> Solution | Tensor | None:
        """Returns the cone program's. What the `Solution` no longer knows starts at zero."""
        if warm_start is None or isinstance(warm_start, bool):
            return None
        outputs, like, given = self.plan["outputs"], self.like, initial_point(warm_start)[0]
        if not isinstance(given, (tuple, list)) or len(given) != len(outputs):
            raise TypeError(
                f"warm_start must be a Solution of this layer or a tuple of its {len(outputs)} "
                f"outputs, got {arguments.describe(given)}"
            )
        batch = torch.broadcast_shapes(*[part.shape[:-1] for part in (like, *self.sources)])
        x = like.new_zeros(*batch, self.plan["data"][1]["size"])
        for value, output in zip(given, outputs):  # noqa: B905
            part = checked_start("warm_start.x", value, (*batch, *output["shape"]), like)
            if part is not None and not output["is_dual"]:
                part, index = part.log() if self.plan["gp"] else part, _entries(output, like)
                x = x.index_copy(-1, index, part.reshape(*batch, len(index)))
        point = getattr(getattr(warm_start, "status", None), _POINT, None)
        if point is None or point[0].shape != x.shape:
            return x
        return warm_start._replace(x=point[0], dual=point[1])
