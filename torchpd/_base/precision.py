"""Keeping matrix products at their dtype's precision, whatever the user's script has switched on.

Autocast belongs to a thread. TF32 and its kin belong to the process, so they stay off from the
start of the first solve to the end of the last. Other threads compute more precisely meanwhile.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

_SWITCHES = ("cuda.matmul", "mkldnn.matmul", "mkldnn.conv", "cudnn.conv", "cudnn.rnn")
_REDUCED = ("tf32", "bf16")

Undo = Callable[[], object]
Context = contextlib.AbstractContextManager[Any]


@functools.cache
def _switches(convolutions: bool) -> list[Any]:
    """Torch's precision switches per kind of operation, which it has from 2.9 on.

    Those of cuDNN are reduced by default, so they count only with `convolutions`.
    """
    paths = [name.split(".") for name in _SWITCHES if convolutions or "cudnn" not in name]
    found = [getattr(getattr(torch.backends, backend), kind, None) for backend, kind in paths]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


def _restore(switch: Any, level: str) -> None:
    """Set a switch back. A level that was inherited from `torch.backends` must stay inherited."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != level:
        switch.fp32_precision = level


def _raised(convolutions: bool) -> list[Undo]:
    """Set full precision, and return the steps that undo it, in order.

    It sets the older switches too, since torch refuses to read them if the two kinds differ.
    """
    levels = [(switch, switch.fp32_precision) for switch in _switches(convolutions)]
    undo: list[Undo] = []
    with contextlib.suppress(RuntimeError):  # they differ already
        if (level := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            undo.append(functools.partial(torch.set_float32_matmul_precision, level))
    with contextlib.suppress(RuntimeError):
        if convolutions and torch.backends.cudnn.allow_tf32:
            torch.backends.cudnn.allow_tf32 = False
            undo.append(functools.partial(setattr, torch.backends.cudnn, "allow_tf32", True))
    if not undo and all(level not in _REDUCED for _, level in levels):
        return []
    for switch, _ in levels:
        switch.fp32_precision = "ieee"
    return undo + [functools.partial(_restore, *pair) for pair in levels]


class _Holders:
    """Counts the solves of all threads, and restores the switches when the last one ends."""

    def __init__(self) -> None:
        # The garbage collector may release a hold while its thread has the lock already.
        self.lock, self.count = threading.RLock(), 0
        self.undo: list[Undo] = []

    @contextlib.contextmanager
    def holding(self, device: torch.device, inner: Context) -> Iterator[None]:
        """Products have full precision in this context, which also enters `inner`."""
        with self.lock:
            self.count += 1
            self.undo[:0] = _raised(convolutions=device.type == "cuda")
        try:
            with inner:
                yield
        finally:
            self.release()

    def release(self) -> None:
        """End one hold."""
        with self.lock:
            self.count -= 1
            while self.undo and not self.count:
                self.undo.pop(0)()

    def after_fork(self) -> None:
        """End all holds in a child process, which lacks the threads that had them."""
        self.lock, self.count = threading.RLock(), 1
        self.release()


_holders = _Holders()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_holders.after_fork)


def full_precision(device: torch.device, products: bool = True) -> Context:
    """A context without autocast, and without TF32 if it has `products` of float32 matrices."""
    kind = device.type
    autocasts = kind != "meta" and torch.is_autocast_enabled(kind)
    exact = torch.autocast(kind, enabled=False) if autocasts else contextlib.nullcontext()
    if not products or torch.compiler.is_dynamo_compiling():  # a graph cannot hold the switches
        return exact
    return _holders.holding(device, exact)


def _hold_until_the_pass_ends(grad: Tensor | None, device: torch.device) -> None:
    """A gradient hook. If the pass fails, autograd drops the hold, and that ends it too."""
    hold = contextlib.ExitStack()
    hold.enter_context(_holders.holding(device, contextlib.nullcontext()))
    torch.autograd.Variable._execution_engine.queue_callback(hold.close)


def keep_precision_backward(*results: Tensor) -> None:
    """Keep TF32 off in the backward pass of these results, which runs outside our contexts."""
    for result in results:
        if result.grad_fn is not None and result.dtype != torch.float64:
            result.register_hook(functools.partial(_hold_until_the_pass_ends, device=result.device))
