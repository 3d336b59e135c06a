"""Trying each kernel variant on a tiny problem before it is trusted with a real one."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from .._base.host import has_storage
from .._base.rounding import RUN_ULPS

# From an empty tensor of the dtype and device, and the variant: what the kernel found, and what it
# should have found. It must pass the kernel arguments of the same types as the real call does.
Trial = Callable[..., tuple[Sequence[Tensor], Sequence[Tensor]]]

_passed: set[tuple[Hashable, ...]] = set()
_broken: set[tuple[Hashable, ...]] = set()


def passes(trial: Trial, like: Tensor, *variant: Hashable) -> bool:
    """Whether a kernel may run on tensors like `like`. Each variant is tried once per process.

    After a failure, which warns once, no kernel of that family runs on that device.
    """
    device = like.device
    family = device, *trial.__module__.split(".")[:2]
    if family in _broken or not has_storage(like):
        return False
    key = (trial, device, like.dtype, *variant)
    if key in _passed:
        return True
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return False  # the comparison needs the host; warm up before capturing
    tol = RUN_ULPS * torch.finfo(like.dtype).eps
    try:
        with torch.no_grad():
            for found, expected in zip(*trial(like.new_empty(0), *variant), strict=True):
                if not (found - expected).abs().max() <= tol * (1 + expected.abs().max()):
                    raise RuntimeError(f"{trial.__name__} gave a wrong result")
    except Exception as error:
        cause = (device, ImportError) if isinstance(error, ImportError) else family  # said once
        is_news = cause not in _broken
        _broken.update((family, cause))
        if is_news:
            warnings.warn(
                f"torchpd: the fused kernel for {device} is unusable ({error!r}); "
                'using the slower torch path. Pass backend="torch" to silence this.',
                RuntimeWarning,
                stacklevel=2,
            )
        return False
    _passed.add(key)
    return True
