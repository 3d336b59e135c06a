"""The `torch.ops.torchpd` namespace."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch._library import autograd as op_autograd
from torch.utils._pytree import tree_leaves

from .._base.tangents import has_tangent

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchpd", "DEF")
_AUTOGRAD_RULES = torch.library.Library("torchpd", "IMPL")
_EAGER_KEYS = "AutogradFunctionality AutogradOther ADInplaceOrView Conjugate Negative ZeroTensor"
_NO_FORWARD_MODE = (
    "torchpd has no forward-mode derivatives in a compiled or exported graph; call the layer itself"
)


def define(
    schema: str,
    run: Callable[..., Any],
    fake: Callable[..., Any],
    vmap: Callable[..., Any],
    *,
    capturable: bool = False,
) -> Any:
    """Only an op that does nothing on the host, and never waits for it, suits a CUDA graph."""
    unsafe = getattr(torch.Tag, "cudagraph_unsafe", None)
    name = _LIBRARY.define(schema, tags=() if capturable or unsafe is None else (unsafe,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    op = getattr(torch.ops.torchpd, name).default
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    torch.library.register_vmap(op, vmap, lib=_LIBRARY)
    return op


def differentiate(
    op: Any,
    backward: Callable[..., Any],
    save: Callable[..., None],
    completed: Callable[[Any], Any] = tuple,
) -> None:
    """As `torch.library.register_autograd`, which would pass a dual tensor and lose its tangent."""
    record = op_autograd.make_autograd_impl(op, op_autograd.Info(backward, save))

    def rule(keys: torch.DispatchKeySet, *args: object) -> Any:
        if has_tangent(*tree_leaves(args)):
            raise NotImplementedError(_NO_FORWARD_MODE)
        return record(keys, *completed(args))

    _AUTOGRAD_RULES.impl(op, rule, "Autograd", with_keyset=True)


@contextlib.contextmanager
def as_if_eager() -> Iterator[None]:
    """The dispatcher turns autograd off while an op runs, and a dispatch mode also `conj`."""
    with contextlib.ExitStack() as stack:
        for name in _EAGER_KEYS.split():
            key = getattr(torch.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield
