"""What every layer's `solve` does first: show progress, and send DTensors their own way."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from .._base import arguments, progress
from .._base.part import tensors_in
from .._solution import Solution
from .layer import Layer

_Solve = TypeVar("_Solve", bound=Callable[..., Solution])


def is_sharded(*values: object) -> bool:
    """Whether any holds a DTensor. It does not import torch.distributed.tensor, which is slow."""
    if torch.compiler.is_compiling():
        return False
    kind = getattr(sys.modules.get("torch.distributed.tensor"), "DTensor", None)
    return kind is not None and any(isinstance(tensor, kind) for tensor in tensors_in(values))


def _on_shards(solve: Callable[..., Solution], layer: Layer, args: Any, keywords: Any) -> Solution:
    """Solve a call on DTensors. Its arguments go by name, the layer's own coefficients included."""
    from .sharded import solve_sharded

    signature = inspect.signature(solve)
    given = signature.bind(layer, *args, **keywords).arguments
    for name in signature.parameters:
        if name in ("weight", *layer._coefficients) and given.get(name) is None:
            given[name] = getattr(layer, name)
    del given["self"]
    return solve_sharded(layer, lambda values=(), **local: solve(layer, *values, **local), given)


def _with_bar(run: Callable[[], Solution], layer: Layer) -> Solution:
    """Run a solve under a progress bar, which ends full unless a problem missed its tolerance."""
    bar, is_complete = progress.Bar(type(layer).__name__, counts=layer.tol == 0), False
    try:
        with progress.showing(bar):
            found = run()
        if found.residual.numel():
            bar.reach(0.0, f"residual {found.residual.detach().max():.1e}")
        is_complete = bar.counts or bool(found.converged.all())
        return found
    finally:
        bar.close(is_complete)


def entry(solve: _Solve) -> _Solve:
    """Decorates a layer's `solve`: checks `callback`, and handles `progress` and DTensors."""

    @functools.wraps(solve)
    def run(self: Layer, *args: Any, progress: bool = False, **keywords: Any) -> Solution:
        if arguments.flag("progress", progress):
            shown = (
                torch.compiler.disable(_with_bar) if torch.compiler.is_compiling() else _with_bar
            )
            return shown(functools.partial(run, self, *args, **keywords), self)
        if (callback := keywords.get("callback")) is not None:
            arguments.function("callback", callback)
        if is_sharded(*args, *keywords.values()):
            return _on_shards(solve, self, args, keywords)
        return solve(self, *args, **keywords)

    return cast(_Solve, run)
