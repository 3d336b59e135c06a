"""The one derivative rule, for every layer and of every order.

A solution z satisfies r(z, data) = 0. A family supplies r in plain torch, with the flat edges or
active rows held fixed, and the solve with M = ∂r/∂z. The gradient is −(∂r/∂data)ᵀu, where Mᵀu is
the gradient of z. That u is itself the root of a residual, so the same rule applies again.
"""

from __future__ import annotations

import contextvars
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.closures import active_swaps, swapped, with_captured
from .._base.host import any_true, own_graph, versions
from .._base.precision import full_precision
from .._base.tangents import Final, has_tangent

Tensors = Sequence[Tensor]
Grads = Sequence[Tensor | None]

# Higher ones need finer solves. Plain autograd does not say how often it will differentiate.
highest_order = contextvars.ContextVar("highest_order", default=2)

_UNREACHED = (
    "a tensor of the problem goes straight into a torch.autograd.Function, where torchpd cannot "
    "follow it beyond the first gradient; pass tensor.clone() to that function instead"
)
_CHANGED = "the problem's data was changed in place after the solve; change a clone of it instead"
_LATE_TANGENT = "forward mode must be on during the solve too; enter dual_level() before the call"


class Conditions(NamedTuple):
    residual: Callable[[Tensors, Tensors], Tensors]  # of z and the data
    solve: Callable[[Tensors, bool], Tensors]  # with M, or if the flag is set with Mᵀ


def _as_input(tensor: Tensor, keeps_graph: bool) -> Tensor:
    """A new tensor to differentiate by, so that only the derivative through it is counted."""
    if keeps_graph and tensor.requires_grad:
        return _alias(tensor)
    return (tensor.clone() if tensor.is_inference() else tensor.detach()).requires_grad_()


def _alias(tensor: Tensor) -> Tensor:
    """The same values as a new node of the graph."""
    return tensor.view_as(tensor) if tensor.layout == torch.strided else tensor.clone()


def _or_zeros(grads: Grads, like: Tensors) -> list[Tensor]:
    return [torch.zeros_like(t) if g is None else g for t, g in zip(like, grads, strict=True)]


def gradients(
    outputs: Tensors, inputs: Tensors, grads: Grads, recorded: bool = False
) -> list[Tensor]:
    """`torch.autograd.grad`, which keeps the graph and gives zeros where nothing flows."""
    pairs = zip(outputs, grads, strict=True)
    used = [(out, g.expand_as(out)) for out, g in pairs if g is not None and out.requires_grad]
    if not (used and inputs):
        return list(map(torch.zeros_like, inputs))
    outputs, incoming = zip(*used, strict=True)
    found = torch.autograd.grad(outputs, inputs, incoming, True, recorded, allow_unused=True)
    return _or_zeros(found, inputs)


def pulled_back(
    function: Callable[[Tensors], Tensors], inputs: Tensors, grads: Grads, needs: Sequence[bool]
) -> list[Tensor]:
    """The vector-Jacobian products for the needed inputs, with a graph if grad mode is on."""
    recorded = torch.is_grad_enabled()
    with own_graph():
        own = [_as_input(t, recorded) if need else t for t, need in zip(inputs, needs, strict=True)]
        return gradients(function(own), list(itertools.compress(own, needs)), grads, recorded)


def gradient_of(scalar: Callable[[Tensors], Tensor], z: Tensors) -> list[Tensor]:
    """The gradient of a Lagrangian by z, which is the residual of its optimality conditions."""
    return pulled_back(lambda z: [scalar(z).sum()], z, [z[0].new_ones(())], [True] * len(z))


def _inverse(conditions: Conditions, z: Tensors, data: Tensors, rhs: Tensors) -> Tensors:
    """M⁻ᵀ·rhs, which in grad mode is differentiable as the root of Mᵀu − rhs."""
    count, (residual, solve) = len(z), conditions
    with torch.no_grad():
        u: Tensors = [part.detach() for part in rhs]
        u = solve(u, True) if any(any_true(part != 0) for part in u) else u

    def of_inverse(u: Tensors, rest: Tensors) -> Tensors:
        z, rhs, data = rest[:count], rest[count : 2 * count], rest[2 * count :]
        image = pulled_back(lambda z: residual(z, data), z, u, [True] * count)
        return [left - right for left, right in zip(image, rhs, strict=True)]

    flipped = Conditions(of_inverse, lambda rhs, transposed: solve(rhs, not transposed))
    return root(u, (*z, *rhs, *data), lambda: flipped) if torch.is_grad_enabled() else u


class FirstOrder(NamedTuple):
    """A family's own way to a gradient that will not be differentiated."""

    inputs: Tensors
    gradients: Callable[[Tensors], Tensors]  # from those of z to those of the inputs
    is_fallback: bool = False  # whether the conditions are the better way, where they can be had


class _Root(torch.autograd.Function):
    """Returns z. Its tensor inputs are those of a `FirstOrder`, and then the data."""

    @staticmethod
    def forward(ctx: Any, z: Tensors, *rest: Any) -> tuple[Tensor, ...]:
        ctx.conditions, ctx.first, (ctx.direct, watched), *inputs = rest
        outputs = tuple(part.clone() for part in z)
        ctx.swaps, ctx.count = active_swaps(), len(z)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*outputs, *inputs[: ctx.direct])
        ctx.data = inputs[ctx.direct :]
        ctx.watched = *ctx.data, *watched
        ctx.versions = versions(ctx.watched)
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        z, direct = saved[: ctx.count], saved[ctx.count :]
        of_direct, of_data = [None] * len(direct), [None] * len(ctx.data)
        if all(grad is None for grad in grads):
            return None, None, None, None, *of_direct, *of_data
        if versions(ctx.watched) != ctx.versions:
            raise RuntimeError(_CHANGED)
        if has_tangent(*grads):
            raise NotImplementedError(_LATE_TANGENT)
        rhs, recorded = _or_zeros(grads, z), torch.is_grad_enabled()
        with full_precision(z[0].device), swapped(ctx.swaps):
            with torch.no_grad():
                is_quick = ctx.first and not (recorded or ctx.first.is_fallback)
                conditions = None if is_quick else ctx.conditions()
                found: Grads = ctx.first.gradients(rhs) if conditions is None else []
            if conditions is not None:
                return None, None, None, None, *of_direct, *_by_conditions(ctx, conditions, z, rhs)
            if recorded:
                found = [Final.apply(g, _UNREACHED, *rhs, *direct, *ctx.data) for g in found]
        return None, None, None, None, *found, *of_data


def _by_conditions(ctx: Any, conditions: Conditions, z: Tensors, rhs: Tensors) -> Grads:
    """The gradients of the data of a `_Root`, for those that this backward pass asks for."""
    nodes = [node for node, _ in ctx.next_functions[ctx.direct :]]
    needs = [bool(node and torch._C._will_engine_execute_node(node)) for node in nodes]
    u = [-part for part in _inverse(conditions, z, ctx.data, rhs)]
    parts = iter(pulled_back(functools.partial(conditions.residual, z), ctx.data, u, needs))
    return [next(parts) if need else None for need in needs]


def root(
    z: Tensors,
    data: Tensors,
    conditions: Callable[[], Conditions | None],
    first: FirstOrder | None = None,
    watched: Tensors = (),
) -> Tensors:
    """z as a function of the data. The conditions are set up when a derivative needs them.

    Neither the data nor what is `watched` may change in place until then.
    """
    inputs, way = (first.inputs, first._replace(inputs=())) if first else ((), None)
    # Autograd says whether a pass needs a tensor's gradient only if that is no leaf.
    data = list(map(_alias, data))
    found = _Root.apply(z, functools.cache(conditions), way, (len(inputs), watched), *inputs, *data)
    return [part.clone() for part in found]  # the caller may change them in place


def root_of_closure(
    z: Tensors,
    first: Callable[[], FirstOrder],
    linearized: Callable[[], tuple[Callable[[Tensors], Tensors], Callable[..., Tensors]]],
) -> Tensors:
    """`root` for data that is not listed: its data is every tensor that `first` reads.

    `linearized` gives r(z) and the solve. If a tensor escapes being swapped for a copy, only a
    first gradient can be had.
    """
    way, used = with_captured(first, lambda t: t.is_floating_point() or t.requires_grad)
    data, outer = [tensor for tensor in used if tensor.requires_grad], active_swaps()

    def conditions() -> Conditions | None:
        of_z, solve = linearized()

        def residual(z: Tensors, own: Tensors) -> Tensors:
            with swapped(outer, data, own):
                return of_z(z)

        with torch.enable_grad(), swapped(outer, data, [t.detach() for t in data]):
            escaped = any(tensor.requires_grad for tensor in first().inputs)
        return None if escaped else Conditions(residual, solve)

    if not any(tensor.requires_grad for tensor in way.inputs):
        return z
    return root(z, data, conditions, way, used)
