"""From the values of a model's parameters to the data of its cone program."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.host import widest_float
from .._qp import SparseQPData
from .inputs import admitted, described
from .maps import applied
from .plan import Plan
from .results import Call
from .squares import products


def called(
    plans: Sequence[Plan], values: Sequence[Tensor], working: torch.dtype | None, may_read: bool
) -> Call:
    """With the first plan that suits the values; the last, unless the host `may_read` them.

    `working` is by default the device's widest float.
    """
    plan = plans[0]
    dtype, device, rank = described(values, plan["slots"])
    device, flat = device if values else plan["places"][0].device, []
    working, may_read = working or widest_float(device), may_read and device.type != "meta"
    for value, slot in zip(values, plan["slots"]):  # noqa: B905
        batch = value.shape[: value.ndim - len(slot["shape"])]
        value = admitted(value.to(device, working), slot, torch.finfo(dtype).eps, may_read)
        shape = (*[1] * (rank - len(batch)), *batch, math.prod(slot["shape"]))
        flat.append(value if value.shape == shape else value.reshape(shape))
    sources = [flat[index].log() if log else flat[index] for index, log in plan["sources"]]
    like = torch.empty([1] * (rank + 1), dtype=working, device=device)
    for plan in plans if may_read else plans[-1:]:
        more = products(plan["squares"], sources, like)
        if more is not None:
            break
    assert more is not None
    return Call(plan, sources + more, like, dtype)


def cone_program(call: Call, smoothing: float) -> SparseQPData:
    plan, sources, like, dtype = call
    Q, c, A, b, G, h = [applied(affine, sources, like) for affine in plan["data"]]
    of_Q, of_A, of_G = [places.to(like.device) for places in plan["places"]]
    rest = of_Q, of_A, of_G, smoothing, plan["cones"], "CvxpyLayer"
    free = like[..., :0]
    return SparseQPData(Q, c, A, b, G, h, free, free, torch.finfo(dtype).eps, *rest)
