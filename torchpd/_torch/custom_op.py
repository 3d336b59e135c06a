"""Registers a solver as a pair of torch.library ops, for compile, export and torch.func."""

from __future__ import annotations

import abc
import contextlib
import functools
import typing
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._library import autograd as op_autograd

from .._base.host import transformed, widest_float, without_autocast
from .._base.tangents import has_tangent
from .._methods.guards import NO_SECOND_DERIVATIVE
from .._solution import Callback, Solution
from .frozen_schedule import explain_missing_gradient
from .library import define
from .options import Settings

_SCHEMA_TYPES = {float: "float", int: "int", bool: "bool", str: "str"}
_AUTOGRAD_RULES = torch.library.Library("torchpd", "IMPL")
_NO_FORWARD_MODE = (
    'torchpd has no forward-mode derivatives under backward="implicit", or in a compiled or '
    'exported graph; use backward="unrolled" in eager mode'
)


def _refuse_tangents(*values: object) -> None:
    """PyTorch would pass a dual tensor through a custom op, and lose its tangent."""
    if has_tangent(*values):
        raise NotImplementedError(_NO_FORWARD_MODE)


class Solver(abc.ABC):
    """A solver on plain tensors that all have the same number of batch dimensions.

    Attributes:
        name: Of the op.
        Data: The named tuple of differentiable inputs.
        Spec: The named tuple of plain values that describe the problem.
        saved: How many tensors `solve` keeps for `gradient`, in the widest float.
    """

    name: str
    Data: Any
    Spec: Any
    saved = 0
    dual_is_differentiable = True

    @abc.abstractmethod
    def solve(
        self,
        data: Any,
        start: tuple[Tensor | None, Tensor | None],
        factors: Tensor | None,
        spec: Any,
        settings: Settings,
        callback: Callback | None,
    ) -> tuple[Solution, Sequence[Tensor]]:
        """Solve and report failures. Autograd may record this when `settings.unrolled`."""

    @abc.abstractmethod
    def shapes(self, data: Any, spec: Any, settings: Settings) -> Sequence[Sequence[int]]:
        """Of the batch, x, the dual and the saved tensors."""

    @abc.abstractmethod
    def gradient(
        self,
        data: Any,
        solution: Solution,
        saved: Sequence[Tensor],
        grads: tuple[Tensor, Tensor | None],
        needs: Sequence[bool],
        spec: Any,
        settings: Settings,
    ) -> Sequence[Tensor | None]:
        """The implicit gradient of each input that `needs` one."""


def _scalar_schema(*tuples: Any) -> str:
    hints = [item for cls in tuples for item in typing.get_type_hints(cls).items()]
    return ", ".join(f"{_SCHEMA_TYPES[kind]} {name}" for name, kind in hints)


@contextlib.contextmanager
def _autograd_inside_op() -> Iterator[None]:
    """The dispatcher turns autograd off while an op runs."""
    with contextlib.ExitStack() as stack:
        for key in ("AutogradFunctionality", "AutogradOther", "ADInplaceOrView"):
            stack.enter_context(
                torch._C._SetExcludeDispatchKeyGuard(getattr(torch.DispatchKey, key), False)
            )
        stack.enter_context(torch.enable_grad())
        yield


class SolverOp:
    """Op arguments are: the data, the learned factors, the two starts, then plain values."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.inputs = len(solver.Data._fields)
        self.tensors = self.inputs + 3
        self.outputs = len(Solution._fields) + solver.saved
        tensors = ", ".join(f"Tensor {name}" for name in solver.Data._fields)
        tensors += ", Tensor? factors, Tensor? start_x, Tensor? start_dual"
        scalars = _scalar_schema(solver.Spec, Settings)
        results = ", ".join(f"Tensor result{index}" for index in range(self.outputs))
        self.forward = define(
            f"{solver.name}({tensors}, {scalars}) -> ({', '.join(['Tensor'] * self.outputs)})",
            functools.partial(self._run, None),
            self._fake,
            self._vmap,
        )
        self.backward = define(
            f"{solver.name}_backward({tensors}, {results}, Tensor grad_x, Tensor? grad_dual, "
            f"bool[] needs, {scalars}) -> ({', '.join(['Tensor'] * (self.inputs + 1))})",
            self._run_backward,
            self._fake_backward,
            self._vmap_backward,
        )
        self._register_autograd()

    def _register_autograd(self) -> None:
        """As `torch.library.register_autograd` does, which has no place for a forward-mode rule."""
        info = op_autograd.Info(self.pull_back, self.save)
        record = op_autograd.make_autograd_impl(self.forward, info)

        def rule(keys: torch.DispatchKeySet, *args: object) -> tuple[Tensor, ...]:
            _refuse_tangents(*args)
            return record(keys, *args)

        _AUTOGRAD_RULES.impl(self.forward, rule, "Autograd", with_keyset=True)

    def __call__(
        self,
        data: Any,
        start: tuple[Tensor | None, Tensor | None],
        factors: Tensor | None,
        spec: Any,
        settings: Settings,
        callback: Callback | None,
        dtype: torch.dtype,
    ) -> Solution:
        """Solve, and return x and the dual in `dtype`."""
        compiling = torch.compiler.is_compiling()
        if compiling and callback is not None:
            eager = torch.compiler.disable(self.__call__)
            return eager(data, start, factors, spec, settings, callback, dtype)

        def cast(results: Sequence[Tensor]) -> Solution:
            # Backward needs the op's own results, and an in-place ReLU may come next.
            x, dual = [part.to(dtype, copy=part.requires_grad) for part in results[:2]]
            return Solution(x, dual, *results[2:5])

        shown = None if callback is None else lambda step: callback(cast(step))
        if settings.unrolled and not compiling:
            # Under `no_grad` solvers skip the steps that carry derivatives, and so lose tangents.
            recorded = torch.is_grad_enabled() or has_tangent(*data, factors)
            with without_autocast(data[0].device), torch.set_grad_enabled(recorded):
                solution, _ = self.solver.solve(data, start, factors, spec, settings, shown)
            return cast(solution)
        frozen = factors if factors is None or settings.unrolled else factors.detach()
        args = (*data, frozen, *start, *spec, *settings)
        x, *rest = self.forward(*args) if compiling else _Forward.apply(self, shown, *args)
        return cast((x if settings.unrolled else explain_missing_gradient(x, factors), *rest))

    def _unpack(
        self, tensors: Sequence[Any], scalars: Sequence[Any]
    ) -> tuple[Any, Any, Any, Any, Settings]:
        split = len(self.solver.Spec._fields)
        return (
            self.solver.Data(*tensors[: self.inputs]),
            tuple(tensors[self.inputs + 1 : self.tensors]),
            tensors[self.inputs],
            self.solver.Spec(*scalars[:split]),
            Settings(*scalars[split:]),
        )

    def _run(self, callback: Callback | None, *args: Any) -> tuple[Tensor, ...]:
        with torch.no_grad(), without_autocast(args[0].device):
            plain = [None if arg is None else arg.detach() for arg in args[: self.tensors]]
            solution, saved = self.solver.solve(
                *self._unpack(plain, args[self.tensors :]), callback
            )
        return tuple(result.contiguous() for result in (*solution, *saved))

    def _fake(self, *args: Any) -> tuple[Tensor, ...]:
        data, _, _, spec, settings = self._unpack(args, args[self.tensors :])
        batch, x, dual, *saved = self.solver.shapes(data, spec, settings)
        new = data[0].new_empty
        counts = [new(batch, dtype=torch.int64) for _ in range(2)]
        return (
            new(x),
            new(dual),
            *counts,
            new(batch),
            *(new(shape, dtype=widest_float(data[0].device)) for shape in saved),
        )

    def _run_backward(self, *args: Any) -> tuple[Tensor, ...]:
        end = self.tensors + self.outputs
        results, grads, needs = args[self.tensors : end], args[end : end + 2], args[end + 2]
        data, start, factors, spec, settings = self._unpack(args, args[end + 3 :])
        with torch.no_grad(), without_autocast(args[0].device):
            if settings.unrolled:
                found = self._replay(data, start, factors, spec, settings, grads, needs)
            else:
                solution, saved = Solution(*results[:5]), results[5:]
                found = [
                    *self.solver.gradient(data, solution, saved, grads, needs, spec, settings),
                    None,
                ]
        return tuple(
            grad.sum_to_size(arg.shape).contiguous() if need else args[0].new_empty(0)  # type: ignore
            for grad, arg, need in zip(found, args, needs, strict=False)
        )

    def _replay(
        self,
        data: Any,
        start: Any,
        factors: Any,
        spec: Any,
        settings: Settings,
        grads: Any,
        needs: Any,
    ) -> list[Tensor | None]:
        """The unrolled gradient in a compiled graph, which cannot hold the recorded iterations."""
        with _autograd_inside_op():
            pairs = zip((*data, factors), needs, strict=True)
            leaves = [arg.detach().requires_grad_() if need else arg for arg, need in pairs]
            quiet = settings._replace(on_failure="ignore")
            solution, _ = self.solver.solve(
                data._make(leaves[:-1]), start, leaves[-1], spec, quiet, None
            )
            loss: Any = sum(
                (out * grad).sum()
                for out, grad in zip(solution, grads, strict=False)
                if grad is not None
            )
            wanted = [leaf for leaf, need in zip(leaves, needs, strict=True) if need]
            found = iter(torch.autograd.grad(loss, wanted, materialize_grads=True))
            return [next(found).clone() if need else None for need in needs]

    def _fake_backward(self, *args: Any) -> tuple[Tensor, ...]:
        needs = args[self.tensors + self.outputs + 2]
        return tuple(
            args[0].new_empty(arg.shape if need else 0)
            for arg, need in zip(args, needs, strict=False)
        )

    def _batched(self, args: Sequence[Any], in_dims: Sequence[Any]) -> list[Any]:
        """Make the mapped dimension one more batch dimension, of size 1 where it is absent."""
        if in_dims[self.inputs] is not None:
            raise RuntimeError("vmap over the parameters of a Learned schedule is not supported")
        return [
            (arg.unsqueeze(0) if dim is None else arg.movedim(dim, 0))
            if isinstance(arg, Tensor) and index != self.inputs
            else arg
            for index, (arg, dim) in enumerate(zip(args, in_dims, strict=True))
        ]

    def _vmap(self, info: Any, in_dims: Sequence[Any], *args: Any) -> tuple[Any, Any]:
        results = self.forward(*self._batched(args, in_dims))
        dims = tuple(0 if result.shape[0] == info.batch_size else None for result in results)
        return tuple(r if dim == 0 else r[0] for r, dim in zip(results, dims, strict=True)), dims

    def _vmap_backward(self, info: Any, in_dims: Sequence[Any], *args: Any) -> tuple[Any, Any]:
        batched, end = self._batched(args, in_dims), self.tensors + self.outputs
        needs = args[end + 2]
        # Each mapped entry gets its own gradient, also of inputs that the entries share.
        widened = [index for index in range(self.inputs) if needs[index]]
        for index in (*widened, *range(self.tensors, self.tensors + 5), end, end + 1):
            if batched[index] is not None:
                batched[index] = batched[index].expand(info.batch_size, *batched[index].shape[1:])
        return self.backward(*batched), tuple(0 if need else None for need in needs)

    def save(self, ctx: Any, inputs: Sequence[Any], output: Sequence[Tensor]) -> None:
        ctx.mark_non_differentiable(*output[1 + self.solver.dual_is_differentiable :])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[: self.tensors], *output)
        ctx.scalars = tuple(inputs[self.tensors :])

    def pull_back(
        self, ctx: Any, *grads: Tensor | None, skip: int = 0
    ) -> tuple[Tensor | None, ...]:
        needs = list(ctx.needs_input_grad[skip : skip + self.inputs + 1])
        _refuse_tangents(*grads)
        saved = ctx.saved_tensors
        grad_x = torch.zeros_like(saved[self.tensors]) if grads[0] is None else grads[0]
        tensors = (*saved, grad_x, grads[1] if self.solver.dual_is_differentiable else None)
        if torch.is_grad_enabled() or transformed():
            found = _Backward.apply(self, _Opaque((needs, *ctx.scalars)), *tensors)
        else:
            plain = (None if tensor is None else tensor.detach() for tensor in tensors)
            found = self.backward(*plain, needs, *ctx.scalars)
        results = (grad if need else None for grad, need in zip(found, needs, strict=True))
        return *[None] * skip, *results, None, None, *[None] * len(ctx.scalars)


class _Opaque:
    """Plain values that torch.func must not take apart."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values


class _Forward(torch.autograd.Function):
    """The op's own autograd formula again, in the form that torch.func can transform."""

    generate_vmap_rule = True

    @staticmethod
    def forward(op: SolverOp, callback: Callback | None, *args: Any) -> tuple[Tensor, ...]:
        return op.forward(*args) if callback is None else op._run(callback, *args)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.op = inputs[0]
        ctx.op.save(ctx, inputs[2:], output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        return ctx.op.pull_back(ctx, *grads, skip=2)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        raise NotImplementedError(_NO_FORWARD_MODE)


class _Backward(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(op: SolverOp, plain: _Opaque, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        return op.backward(*tensors, *plain.values)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(NO_SECOND_DERIVATIVE)
