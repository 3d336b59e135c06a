"""Reading device values on the host, and asking which PyTorch transform is running."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tangents import has_tangent, in_forward_mode

# Older compilers cannot read an object's attributes as a whole, or set one on a tensor.
TRACES_OBJECTS = torch.__version__ >= "2.13"
_NARROW_DEVICES = ("mps",)  # these lack float64
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def transformed() -> bool:
    """Whether the caller runs under `torch.func` (vmap, grad, ...)."""
    return torch._C._are_functorch_transforms_active()


def _unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor below the wrappers of all transforms. It has vmap's dimensions too."""
    while transformed() and torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def differentiations(result: Tensor) -> int:
    """How often the running transforms and forward mode will differentiate the result.

    Plain autograd below them counts as one more. Without any of them the answer is 0.
    """
    stack = torch._C._functorch.get_interpreter_stack() or []
    kinds = [interpreter.key().name for interpreter in stack]
    count = kinds.count("Grad") + max(kinds.count("Jvp"), in_forward_mode())
    return count and count + _unwrapped(result).requires_grad


def watched_now() -> Callable[[Tensor], bool]:
    """A test for tensors that autograd, forward mode or a transform running by now follows."""
    functorch = torch._C._functorch
    depth = len(functorch.get_interpreter_stack() or [])

    def test(tensor: Tensor) -> bool:
        if functorch.is_functorch_wrapped_tensor(tensor):
            return 0 < functorch.maybe_get_level(tensor) <= depth
        return tensor.requires_grad or has_tangent(tensor)

    return test


def may_hook() -> bool:
    """Whether hooks on saved tensors are allowed; `torch.func` forbids them even below itself."""
    engine: Any = torch._C._autograd
    return not transformed() and engine._saved_tensors_hooks_is_enabled()


def has_storage(tensor: Tensor) -> bool:
    """Whether a kernel may use the tensor's memory: not fake, meta or wrapped by a transform."""
    return type(tensor) in _PLAIN_TYPES and not tensor.is_meta and not transformed()


def is_watched() -> bool:
    """Whether a compiler, a tracer, a transform or a dispatch mode follows what runs."""
    return bool(
        torch.compiler.is_compiling()
        or transformed()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
    )


def is_plain(*values: object) -> bool:
    """Whether nothing watches or wraps the tensors among these, so that they need no op."""
    return not is_watched() and all(
        type(value) in _PLAIN_TYPES and torch._C._has_storage(value)
        for value in values
        if isinstance(value, Tensor)
    )


def read(tensor: Tensor) -> Tensor:
    """All entries in one flat tensor that Python may branch on, with those that vmap hides."""
    return _unwrapped(tensor.detach()).reshape(-1)


def any_true(mask: Tensor) -> bool:
    """Whether any entry is set, also under vmap. It costs one host synchronization."""
    if mask.is_cpu and is_plain(mask):  # NumPy answers a tiny call sooner
        return bool(np.count_nonzero(mask.numpy(force=True)))
    return bool(_unwrapped(mask).any())


@functools.cache
def log_move(what: str, device_type: str) -> None:
    """Says once that a device's data goes to the CPU."""
    if device_type != "cpu":
        logging.getLogger("torchpd").warning(
            f"torchpd copies {what} from {device_type} to the CPU, where that should take less "
            'time. To keep the data on its device, pass backend="torch".'
        )


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """How often each tensor has been changed in place."""
    return [tensor._version for tensor in tensors if not tensor.is_inference()]


def widest_float(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    return torch.float32 if device.type in _NARROW_DEVICES else torch.float64


@contextlib.contextmanager
def own_graph() -> Iterator[None]:
    """Record a small graph to differentiate at once, whatever mode the caller is in.

    The hooks keep its tensors out of an enclosing checkpoint.
    """
    hooks = torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach(), lambda t: t.detach())
    kept_out = hooks if may_hook() else contextlib.nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), kept_out:
        yield
