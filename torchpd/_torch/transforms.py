"""Forward mode and `torch.func`, for any function of plain tensors that autograd differentiates.

The function runs below all transforms. Its derivatives are again such functions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._methods.implicit import Grads, Tensors, highest_order, pulled_back


class Job(NamedTuple):
    """Attributes:
    run: Has a graph if grad mode is on.
    quick: Gives the same values sooner, without one.
    quick_backward: The same for the gradients, from the inputs, `grads` and `needs`.
    mapped: If the function takes one more leading batch dimension, the inputs that must have it
        in full. Without that, `vmap` loops.
    unbatched: The inputs that never get that dimension.
    """

    run: Callable[[Tensors], Tensors]
    quick: Callable[[Tensors], Tensors] | None = None
    quick_backward: Callable[[Tensors, Grads, Sequence[bool]], Tensors] | None = None
    mapped: frozenset[int] | None = None
    unbatched: frozenset[int] = frozenset()
    order: int = 0

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        return _Apply.apply(self, *tensors)

    def _derived(
        self, run: Any, quick: Any, which: Sequence[bool], added: Tensors
    ) -> Callable[..., Tensors]:
        own = {i for i, is_own in enumerate([*which, *[True] * len(added)]) if is_own}
        mapped = None if self.mapped is None else self.mapped | own
        job = Job(run, quick, None, mapped, self.unbatched, self.order + 1)
        return lambda inputs: job(*inputs, *added)

    def pull_back(self, inputs: Tensors, grads: Grads, needs: Sequence[bool]) -> Grads:
        count, given = len(inputs), [grad is not None for grad in grads]
        if not (any(given) and any(needs)):
            return [None] * count

        def run(tensors: Tensors) -> Tensors:
            return pulled_back(self.run, tensors[:count], _spaced(tensors[count:], given), needs)

        def quick(tensors: Tensors) -> Tensors:
            assert self.quick_backward is not None
            return self.quick_backward(tensors[:count], _spaced(tensors[count:], given), needs)

        added = [grad for grad in grads if grad is not None]
        return _spaced(
            self._derived(run, self.quick_backward and quick, needs, added)(inputs), needs
        )

    def push_forward(self, inputs: Tensors, tangents: Grads, like: Tensors) -> Tensors:
        """The gradient is linear in the incoming one, and its transpose gives the tangent."""
        count, given = len(inputs), [tangent is not None for tangent in tangents]

        def run(tensors: Tensors) -> Tensors:
            inputs, zeros = tensors[:count], [torch.zeros_like(t) for t in tensors[-len(like) :]]
            return pulled_back(
                lambda grads: pulled_back(self.run, inputs, grads, given),
                zeros,
                tensors[count : -len(like)],
                [True] * len(like),
            )

        added = [tangent for tangent in tangents if tangent is not None]
        return self._derived(run, None, given, [*added, *like])(inputs)


def with_mapped_first(tensor: Tensor, dim: int | None, unbatched: bool) -> Tensor:
    """The mapped dimension as one more batch dimension, of size 1 where it is absent."""
    if not unbatched:
        return tensor.unsqueeze(0) if dim is None else tensor.movedim(dim, 0)
    if dim is not None:
        raise RuntimeError(
            "vmap over the parameters of a Learned schedule is not supported; "
            "call the layer once per schedule"
        )
    return tensor


def _spaced(values: Tensors, present: Sequence[bool]) -> list[Tensor | None]:
    remaining = iter(values)
    return [next(remaining) if here else None for here in present]


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(job: Job, *tensors: Tensor) -> tuple[Tensor, ...]:
        token = highest_order.set(job.order)
        try:
            with torch.no_grad():
                found = (job.quick or job.run)([tensor.detach() for tensor in tensors])
                return tuple(part.detach().clone() for part in found)
        finally:
            highest_order.reset(token)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        ctx.job, *tensors = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors, *output)
        ctx.count = len(tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.job.pull_back(ctx.saved_tensors, grads, ctx.needs_input_grad[1:])

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        # Autograd turns forward mode off here, which would lose the tangents of an outer transform.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors]
            like = [output.detach() for output in saved[ctx.count :]]
            return tuple(ctx.job.push_forward(saved[: ctx.count], tangents, like))

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[Any], job: Job, *tensors: Tensor) -> tuple[Any, int]:
        pairs, size = list(zip(tensors, in_dims[1:], strict=True)), info.batch_size
        if job.mapped is None:
            each = (
                job(*(t if d is None else t.select(d, i) for t, d in pairs)) for i in range(size)
            )
            return tuple(map(torch.stack, zip(*each, strict=True))), 0
        batched = []
        for index, (tensor, dim) in enumerate(pairs):
            tensor = with_mapped_first(tensor, dim, index in job.unbatched)
            batched.append(
                tensor.expand(size, *tensor.shape[1:]) if index in job.mapped else tensor
            )
        return job(*batched), 0
