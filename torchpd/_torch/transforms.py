"""Forward mode and `torch.func`, for any function of plain tensors that autograd differentiates.

The function runs below all transforms. Its derivatives are again such functions.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._base.trees import tree_map_only
from .._methods.implicit import Grads, Tensors, highest_order, pulled_back
from .library import one_by_one

Inputs = dict[str, Any]  # arguments by name: tensors, plain values or None
Names = Sequence[str]


def numbered(stem: str, values: Iterable[object]) -> Inputs:
    """Names for the members of a list, so that they can join other inputs."""
    return {f"{stem} {index}": value for index, value in enumerate(values)}


def listed(stem: str, inputs: Inputs) -> list[Any]:
    """The list that `numbered` put among the inputs."""
    return [value for name, value in inputs.items() if name.startswith(f"{stem} ")]


def detached(inputs: Any) -> Any:
    """The same containers, whose tensors have neither a graph nor a tangent."""
    return tree_map_only(Tensor, Tensor.detach, inputs)


def save_inputs(ctx: Any, inputs: Inputs) -> None:
    """Keep the inputs for a backward pass; tensors go through autograd, which checks and frees."""
    ctx.tensor_names = [name for name, value in inputs.items() if isinstance(value, Tensor)]
    ctx.inputs = inputs | dict.fromkeys(ctx.tensor_names)
    ctx.save_for_backward(*map(inputs.get, ctx.tensor_names))
    ctx.set_materialize_grads(False)


def saved_inputs(ctx: Any) -> Inputs:
    """What `save_inputs` kept."""
    return ctx.inputs | dict(zip(ctx.tensor_names, ctx.saved_tensors, strict=False))


def with_mapped_first(inputs: Inputs, in_dims: Sequence[int | None], unbatched: Names) -> Inputs:
    """The inputs with vmap's dimension as one more batch dimension, of size 1 where absent."""
    batched = dict(inputs)
    for (name, value), dim in zip(inputs.items(), in_dims, strict=True):
        if isinstance(value, Tensor) and name not in unbatched:
            batched[name] = value.unsqueeze(0) if dim is None else value.movedim(dim, 0)
        elif dim is not None:
            raise RuntimeError(
                "vmap over the parameters of a Learned schedule is not supported; "
                "call the layer once per schedule"
            )
    return batched


@dataclasses.dataclass
class Job:
    """A function from named inputs to tensors, which any transform can take when it is called.

    Attributes:
        run: The function. It ignores inputs that it does not know, and has a graph in grad mode.
        quick: Gives the same values sooner, without a graph.
        quick_gradients: The same for the method `gradients`.
        expanded: If the function takes one more leading batch dimension, the inputs that must
            have it at full size. With none listed, `vmap` loops.
        unbatched: The inputs that never get that dimension.
        order: How many derivatives of the first function this one is.
    """

    run: Callable[[Inputs], Tensors]
    quick: Callable[[Inputs], Tensors] | None = None
    quick_gradients: Callable[[Inputs, Grads, Names], Tensors] | None = None
    expanded: Names = ()
    unbatched: Names = ()
    order: int = 0

    def __call__(self, inputs: Inputs) -> Tensors:
        return _Apply.apply(self, tuple(inputs), *inputs.values())

    def gradients(self, inputs: Inputs, grads: Grads, needs: Names) -> Tensors:
        """The gradients of the inputs that `needs` names, by plain autograd through `run`."""

        def of_needed(tensors: Tensors) -> Tensors:
            return self.run(inputs | dict(zip(needs, tensors, strict=True)))

        return pulled_back(of_needed, [inputs[name] for name in needs], grads, [True] * len(needs))

    def pull_back(self, inputs: Inputs, grads: Grads, needs: Names) -> Tensors:
        """As `gradients`, but as a job of its own, so that transforms can take it too."""
        stem = f"grad{self.order}"

        def by(rule: Any) -> Any:
            return rule and (lambda given: rule(given, listed(stem, given), needs))

        added = numbered(stem, grads)
        job = self._derivative(by(self.gradients), by(self.quick_gradients), *needs, *added)
        return job(inputs | added)

    def push_forward(self, inputs: Inputs, tangents: Inputs, outputs: Tensors) -> Tensors:
        """The outputs' tangents. `gradients` is linear in `grads`, and this is its transpose."""
        of_tangents, of_outputs = f"tangent{self.order}", f"output{self.order}"

        def run(given: Inputs) -> Tensors:
            return pulled_back(
                lambda grads: self.gradients(given, grads, list(tangents)),
                list(map(torch.zeros_like, listed(of_outputs, given))),
                listed(of_tangents, given),
                [True] * len(outputs),
            )

        added = numbered(of_tangents, tangents.values()) | numbered(of_outputs, outputs)
        return self._derivative(run, None, *tangents, *added)(inputs | added)

    def _derivative(self, run: Any, quick: Any, *own: str) -> Job:
        """The job of one order higher. Under vmap each entry needs its `own` of those inputs."""
        expanded = self.expanded and (*self.expanded, *own)
        return Job(run, quick, None, expanded, self.unbatched, self.order + 1)


class _Apply(torch.autograd.Function):
    """Runs a job on the values of its inputs, and answers each transform with another job."""

    @staticmethod
    def forward(job: Job, names: Names, *values: object) -> tuple[Tensor, ...]:
        token = highest_order.set(job.order)  # higher derivatives need finer solves
        try:
            with torch.no_grad():
                found = (job.quick or job.run)(dict(zip(names, detached(values), strict=True)))
                return tuple(part.detach().clone() for part in found)
        finally:
            highest_order.reset(token)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
        ctx.job, names, *values = inputs
        save_inputs(ctx, dict(zip(names, values, strict=True)))
        ctx.save_for_forward(*[value for value in values if isinstance(value, Tensor)], *output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted, found = zip(ctx.inputs, ctx.needs_input_grad[2:], strict=True), {}
        needs = [name for name, need in wanted if need]
        if any(grad is not None for grad in grads):
            parts = ctx.job.pull_back(saved_inputs(ctx), grads, needs)
            found = dict(zip(needs, parts, strict=True))
        return None, None, *map(found.get, ctx.inputs)

    @staticmethod
    def jvp(ctx: Any, _job: None, _names: None, *tangents: Tensor | None) -> Tensors:
        given = {name: t for name, t in zip(ctx.inputs, tangents, strict=True) if t is not None}
        # Autograd turns forward mode off here, which would lose the tangents of an outer transform.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = saved_inputs(ctx), ctx.saved_tensors[len(ctx.tensor_names) :]
            inputs, outputs = tree_map_only(
                Tensor, lambda t: forward_ad.unpack_dual(t).primal, saved
            )
            return ctx.job.push_forward(inputs, given, detached(outputs))

    @staticmethod
    def vmap(info: Any, in_dims: Any, job: Job, names: Names, *values: object) -> tuple[Any, int]:
        if not job.expanded:
            return one_by_one(_Apply.apply, info, in_dims, job, names, *values)
        inputs = with_mapped_first(
            dict(zip(names, values, strict=True)), in_dims[2:], job.unbatched
        )
        for name in job.expanded:
            if inputs[name] is not None:
                inputs[name] = inputs[name].expand(info.batch_size, *inputs[name].shape[1:])
        return job(inputs), 0
