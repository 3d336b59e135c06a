"""Keeping matrix products at their dtype's precision, whatever the user's script has switched on.

Autocast belongs to a thread. TF32 and its kin belong to the process, so they stay off from the
start of the first solve to the end of the last. Other threads compute more precisely meanwhile.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

_SWITCHES = ("cuda.matmul", "mkldnn.matmul", "mkldnn.conv", "cudnn.conv", "cudnn.rnn")
_REDUCED = ("tf32", "bf16")

_UNCHANGED = contextlib.nullcontext()

Undo = Callable[[], object]


@functools.cache
def _switches(convolutions: bool) -> list[Any]:
    """From torch 2.9 on, each kind of operation has its own. cuDNN's are reduced by default."""
    paths = [name.split(".") for name in _SWITCHES if convolutions or "cudnn" not in name]
    found = [getattr(getattr(torch.backends, backend), kind, None) for backend, kind in paths]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


def _restore(switch: Any, level: str) -> None:
    """A level that was inherited, as from `torch.backends.fp32_precision`, must stay so."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != level:
        switch.fp32_precision = level


def _raised(convolutions: bool) -> list[Undo]:
    """Also through the older switches, since torch refuses to read them if the two kinds differ."""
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
    def __init__(self) -> None:
        # A finalizer may release while its thread is inside already.
        self.lock, self.count = threading.RLock(), 0
        self.undo: list[list[Undo]] = []

    def hold(self, device: torch.device) -> None:
        with self.lock:
            self.count += 1
            if undo := _raised(convolutions=device.type == "cuda"):
                self.undo.append(undo)

    def release(self) -> None:
        with self.lock:
            self.count -= 1
            while self.undo and not self.count:
                for step in self.undo.pop():
                    step()

    def after_fork(self) -> None:
        """The threads that held are gone."""
        self.lock, self.count = threading.RLock(), 1
        self.release()


_holders = _Holders()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_holders.after_fork)


def _autocasts(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


@contextlib.contextmanager
def _switched(device: torch.device, products: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if _autocasts(device):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if products:
            _holders.hold(device)
            stack.callback(_holders.release)
        yield


def full_precision(
    device: torch.device, products: bool = True
) -> contextlib.AbstractContextManager[None]:
    """Without `products` of float32 matrices only autocast matters."""
    if torch.compiler.is_dynamo_compiling():  # a graph cannot hold the process's switches
        return torch.autocast(device.type, enabled=False) if _autocasts(device) else _UNCHANGED
    needed = products or (torch._C._is_any_autocast_enabled() or device.type == "mps")
    return _switched(device, products) if needed else _UNCHANGED


class _Hold:
    """Ends when called, or when a backward pass that failed drops it."""

    def __init__(self, device: torch.device) -> None:
        _holders.hold(device)
        self.release = weakref.finalize(self, _holders.release)

    def __call__(self) -> None:
        self.release()


def _hold_until_the_pass_ends(grad: Tensor | None, device: torch.device) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(_Hold(device))


def keep_precision_backward(*results: Tensor) -> None:
    """For recorded iterations, which autograd later runs outside any context of ours."""
    for result in results:
        if result.grad_fn is not None and result.dtype != torch.float64:
            result.register_hook(functools.partial(_hold_until_the_pass_ends, device=result.device))
