"""The `torch.ops.torchpd` namespace."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._base.tangents import has_tangent
from .._base.trees import tree_leaves

Kernel = Callable[..., Any]

_EAGER_KEYS = "AutogradFunctionality AutogradOther ADInplaceOrView Conjugate Negative ZeroTensor"
_NO_FORWARD_MODE = (
    "torchpd has no forward-mode derivatives in a compiled or exported graph; call the layer itself"
)


class _RefusingTangents(torch.library.Library):
    """Makes the kernels that are registered with it raise on dual tensors.

    The kernel that `register_autograd` builds would pass them on, and lose their tangents.
    """

    def impl(self, name: Any, kernel: Kernel, *place: Any, **options: Any) -> None:  # type: ignore[override]
        def checked(*args: object) -> Any:
            if has_tangent(*tree_leaves(args)):
                raise NotImplementedError(_NO_FORWARD_MODE)
            return kernel(*args)

        super().impl(name, checked, *place, **options)


# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchpd", "DEF")
# Called as (op, backward, setup_context=...).
register_autograd = functools.partial(
    torch.library.register_autograd, lib=_RefusingTangents("torchpd", "IMPL")
)


def define(
    schema: str, run: Kernel, fake: Kernel, vmap: Kernel | None = None, *, capturable: bool = False
) -> Any:
    """Register an op and return it. Without a `vmap` rule it runs once per mapped entry.

    `capturable` lets a CUDA graph hold it, which suits only an op that never involves the host.
    """
    unsafe = getattr(torch.Tag, "cudagraph_unsafe", None)
    name = _LIBRARY.define(schema, tags=() if capturable or unsafe is None else (unsafe,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    op = getattr(torch.ops.torchpd, name).default
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    torch.library.register_vmap(op, vmap or functools.partial(one_by_one, op), lib=_LIBRARY)
    return op


def one_by_one(function: Kernel, info: Any, in_dims: Any, *args: Any) -> tuple[Any, int]:
    """The vmap rule that loops: `function`'s results for each mapped entry, stacked along 0."""

    def entry(arg: Any, dim: Any, index: int) -> Any:
        if isinstance(dim, list):
            return [entry(*pair, index) for pair in zip(arg, dim, strict=True)]
        return arg.select(dim, index) if isinstance(dim, int) else arg

    each = [function(*entry(args, list(in_dims), index)) for index in range(info.batch_size)]
    return type(each[0])(map(torch.stack, zip(*each, strict=True))), 0


def fresh(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Contiguous copies, since an op must return tensors of its own, laid out as its fake ones."""
    return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]


@contextlib.contextmanager
def as_if_eager() -> Iterator[None]:
    """Let autograd and lazy conjugates work inside an op, where the dispatcher turns them off."""
    with contextlib.ExitStack() as stack:
        for name in _EAGER_KEYS.split():
            key = getattr(torch.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield
