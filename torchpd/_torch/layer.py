"""The module behaviour that all layers share: options as attributes, coefficients, repr."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Mapping
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from .._base import arguments
from .._base.batch import spread, zeroed
from .options import DEFAULT_OPTIONS, OPTIONS, Check, Options, checked_options

_LOG_LIMIT = 30.0  # keeps a learned coefficient positive and finite in float32


class Layer(nn.Module):
    """Options are attributes, so ``layer.tol = 1e-3`` is checked, and takes effect next call."""

    _checks: ClassVar[Mapping[str, Check]] = {}  # of a layer's own keywords
    _coefficients: tuple[str, ...] = ()

    def __init__(self, options: Mapping[str, object]) -> None:
        super().__init__()
        # Reading the signature is slow, and only an error needs it.
        own = () if all(name in OPTIONS for name in options) else tuple(self._keywords())
        for name, value in checked_options(options, own).items():
            setattr(self, name, value)

    @classmethod
    def _keywords(cls) -> dict[str, object]:
        """The constructor's keyword-only arguments, with their defaults."""
        parameters = inspect.signature(cls.__init__).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    def _options(self) -> Options:
        """The current values of the options that all layers share."""
        return cast(Options, {name: getattr(self, name) for name in OPTIONS})

    def _own_ndim(self, argument: str) -> int | None:
        """The dimensions of an argument that follow its batch dimensions, if the layer knows."""
        return None

    def _signal_ndim(self) -> int:
        """The dimensions of a signal whose first axis may be sharded; 0 if the layer has none.

        A layer that has one also has `torchpd_solve_slices`, as `TVDenoise` does.
        """
        return 0

    def __setattr__(self, name: str, value: object) -> None:
        """Checks options and keywords whenever they are set."""
        if name in OPTIONS:
            OPTIONS[name](name, value)
        elif name in self._checks:
            value = self._checks[name](name, value)
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def _hold(self, name: str, value: float | Tensor, learn: bool, keyword: str = "") -> None:
        """Keep a coefficient as it came, or to learn it as the parameter ``log_<name>``.

        `keyword` is the argument that `learn` came in, if that is not ``learn_<name>``.
        """
        value = arguments.coefficient(name, value)
        if isinstance(value, Tensor) and not value.is_meta:
            fault = ~(value >= 0) | value.isinf()
            advice = "check it for NaN, and pass it through softplus or exp"
            arguments.refuse_faults([(fault, f"{name} must be finite and non-negative; {advice}")])
        if arguments.flag(keyword or f"learn_{name}", learn):
            start = torch.as_tensor(value).detach()
            if not (start > 0).all():
                raise ValueError(f"{name} must start positive to be learned; use a small value")
            self.register_parameter(f"log_{name}", nn.Parameter(start.log()))
        elif isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        """Reads a learned coefficient from the parameter that holds its logarithm."""
        if name in self._coefficients and f"log_{name}" in self._parameters:
            logarithm: Any = super().__getattr__(f"log_{name}")
            wide = logarithm.to(arguments.working_dtype(logarithm.dtype))
            return wide.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        """The coefficients, and the keywords and options that differ from their defaults."""
        fields = [f"{name}={_summary(getattr(self, name))}" for name in self._coefficients]
        for name, default in (self._keywords() | DEFAULT_OPTIONS).items():
            if name not in self._coefficients and name not in self._modules:
                value = getattr(self, name)
                fields += [f"{name}={value!r}"] if value != default else []
        return ", ".join(fields)


def variant(layer: Layer, **options: object) -> Layer:
    """The layer with other options. It shares the parameters and leaves the original alone."""
    clone = copy.copy(layer)
    clone._modules = dict(layer._modules)
    for name, value in options.items():
        setattr(clone, name, value)
    return clone


def _summary(value: float | Tensor | tuple[float | Tensor, ...]) -> str:
    """A coefficient for printing: its value if it is one number, and otherwise its shape."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_summary, value))})"
    if isinstance(value, Tensor) and (value.ndim or value.is_meta):
        return f"tensor of shape {tuple(value.shape)}"
    return f"{value.item() if isinstance(value, Tensor) else value:.4g}"


def initial_point(warm_start: Any) -> tuple[Any, Any]:
    """The primal and dual start in a `Solution`, or a primal one alone."""
    if hasattr(warm_start, "x") and hasattr(warm_start, "dual"):
        return warm_start.x, warm_start.dual
    return warm_start, None


def raw_start(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor | None:
    """A detached start of exactly `shape`, which may share the caller's memory."""
    if value is None:
        return None
    arguments.real_tensor(name, value, or_complex=like.is_complex())
    if value.shape != shape:
        raise ValueError(
            f"{name} must have shape {tuple(shape)}, got {tuple(value.shape)}; "
            "pass the Solution of a problem of the same shape"
        )
    arguments.common_device({"the input": like, name: value})
    return value.detach().to(like.dtype)


def raw_point(warm_start: Any, like: Tensor, dual_shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The `raw_start` of an x that is shaped as `like`, and that of the dual."""
    x, dual = initial_point(warm_start)
    x = raw_start("warm_start.x", x, like.shape, like)
    return x, raw_start("warm_start.dual", dual, dual_shape, like)


def checked_start(name: str, value: Any, shape: tuple[int, ...], like: Tensor) -> Tensor | None:
    """A copy of `raw_start`, in which NaN from a failed earlier solve is zero."""
    start = raw_start(name, value, shape, like)
    return None if start is None else zeroed(start)


def poison(mask: Tensor, values: Tensor) -> Tensor:
    """NaN in the masked problems. Unlike `where`, a sum lets their NaN gradient flow back."""
    addend = torch.where(mask, math.nan, torch.zeros_like(mask, dtype=values.dtype))
    return values + spread(addend, values)
