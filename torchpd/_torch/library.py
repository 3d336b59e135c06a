"""The `torch.ops.torchpd` namespace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_LIBRARY = torch.library.Library("torchpd", "DEF")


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
