"""Finding the kernel for a problem, and falling back to torch where it does not work."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from .._base.batch import fixed_noise
from .._base.host import has_storage
from .._methods.loop import Budget, iterate
from .._methods.tv.engine import Setup, TVEngine
from .._methods.tv.projections import Ball, Projection, Tangent
from ..schedules import Accelerated
from .engine import FusedEngine, Sweep

_MODULES = {"cpu": "cpu", "cuda": "gpu"}


class Backend(Protocol):
    """A kernel module. The CPU one has further kernels."""

    def make_sweep(self, projection: Projection, data: Tensor) -> Sweep: ...
    def __getattr__(self, name: str) -> Any: ...


_verified: set[tuple[Any, ...]] = set()
_broken: set[torch.device] = set()


def _verify(backend: Backend, projection: Projection, like: Tensor, mixes: bool) -> None:
    """Compare a few iterations of this very variant with the torch path on a tiny problem."""
    geometry = projection.geometry
    shape = (2, 1 + geometry.coupled, *(3, 5, 19)[-geometry.ndim :])
    data = fixed_noise(like.new_zeros(shape), 0)
    tiny: Projection
    if isinstance(projection, Ball):
        weight = 0.05 * data[:, :1].abs()
        tiny = Ball(
            geometry,
            weight if _is_map(projection) else weight.mean(tuple(range(2, data.ndim)), True),
        )
    else:
        slope = geometry.difference()(data)
        length = geometry.group_norm(slope)
        tiny = Tangent(geometry, torch.where(length > 1, slope / length, 0), (length - 1).relu())
    schedule = None if mixes else Accelerated()
    setup = Setup(tiny, data, (None, None), linearized=True, schedule=schedule)
    engines = TVEngine(setup, Budget(0, 3)), FusedEngine(setup, Budget(0, 3), backend.make_sweep)
    expected, found = (iterate(engine, setup.problem.batch()).x for engine in engines)  # type: ignore
    if not torch.allclose(expected, found, atol=1e-4):
        raise RuntimeError("its result differs from the torch path's")


def _is_map(projection: Projection) -> bool:
    return isinstance(projection, Ball) and projection.has_weight_map


def _load(
    like: Tensor, variant: tuple[Any, ...], verify: Callable[[Backend], None]
) -> Backend | None:
    device = like.device
    if device.type not in _MODULES or device in _broken or not has_storage(like):
        return None
    try:
        backend: Any = importlib.import_module(f".{_MODULES[device.type]}", __package__)
        if (device, *variant) not in _verified:
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return None  # the check needs the host; warm up before capturing
            with torch.no_grad():
                verify(backend)
            _verified.add((device, *variant))
    except Exception as error:
        _broken.add(device)
        warnings.warn(
            f"torchpd: the fused kernel for {device} is unusable ({error!r}); "
            'using the slower torch path. Pass backend="torch" to silence this.',
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return backend


def backend_for(
    projection: Projection, data: Tensor, mixes: bool, kernel: str = "make_sweep"
) -> Backend | None:
    """The kernel module for this TV variant, checked on first use, if it has `kernel`."""
    geometry = projection.geometry
    fits_gpu = geometry.ndim == 2 and not geometry.coupled and data.shape[1:].numel() < 2**30
    if _MODULES.get(data.device.type) == "gpu" and not (fits_gpu and kernel == "make_sweep"):
        return None
    kind = geometry._replace(axis_weights=(1.0,) * geometry.ndim)
    variant = (data.dtype, kind, type(projection), _is_map(projection), mixes)
    return _load(data, variant, lambda backend: _verify(backend, projection, data, mixes))


def _verify_active_set(backend: Backend) -> None:
    two = torch.full((1, 1), 2.0, dtype=torch.float64, device="cpu")
    y = backend.correct_multipliers(two[None], 1, (3 * two, -two, two), 0 * two, 0 * two)
    if abs(y.item() - 2) > 1e-12:
        raise RuntimeError("it fails on a problem with one row")


def active_set_backend(like: Tensor) -> Backend | None:
    if not like.is_cpu or like.dtype != torch.float64:
        return None
    return _load(like, ("active set",), _verify_active_set)
