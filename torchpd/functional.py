"""The four problem layers as functions. Keywords mean what they mean in the modules."""

from __future__ import annotations

import inspect as _inspect
from typing import TYPE_CHECKING

from ._base import arguments as _arguments
from ._denoise import layer as _denoise
from ._qp import qp as _qp
from ._qp import svm as _svm
from ._reconstruct import layer as _reconstruct
from ._torch import entry as _entry
from ._torch import options as _options

if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from torch import Tensor
    from typing_extensions import Unpack

__all__ = ["elastic_net_svm", "qp", "tv_denoise", "tv_reconstruct"]


def _by_layer(kind: Any, given: dict[str, Any], *weights: float) -> Tensor:
    """Makes a function's call through its layer, which alone knows how to take DTensors apart.

    `given` has the function's arguments by name. They override the layer's own `weights`.
    """
    called = {k: given[k] for k in _inspect.signature(kind.forward).parameters if k in given}
    keywords = _inspect.signature(kind).parameters.keys() & given.keys() - {*called, "options"}
    layer = kind(*weights, **{k: given[k] for k in keywords}, **given["options"])
    return layer.forward(**called)  # type: ignore[no-any-return]


def tv_denoise(
    input: Tensor,
    weight: _denoise.Weight,
    *,
    ndim: int = 2,
    isotropic: bool = False,
    boundary: str = "periodic",
    couple_channels: bool = False,
    axis_weights: Sequence[float] | None = None,
    lower: float | None = None,
    upper: float | None = None,
    method: str = "auto",
    **options: Unpack[_options.Options],
) -> Tensor:
    """The x that minimizes ½‖x − input‖² + weight·TV(x). See `torchpd.TVDenoise`."""
    _denoise.DENOISING_METHODS("method", method)
    variant = _denoise.checked_variant(
        ndim, isotropic, boundary, couple_channels, axis_weights, method, lower, upper
    )
    if _entry.is_sharded(input, weight):
        return _by_layer(_denoise.TVDenoise, locals(), 0.0)
    return _denoise.solve_tv(input, weight, variant, _options.checked_options(options)).x


def tv_reconstruct(
    measured: Tensor,
    operator: Any,
    weight: _denoise.Weight,
    *,
    ndim: int = 2,
    isotropic: bool = False,
    boundary: str = "periodic",
    couple_channels: bool = False,
    axis_weights: Sequence[float] | None = None,
    lower: float | None = None,
    upper: float | None = None,
    loss: str = "squares",
    data_weight: float | Tensor | None = None,
    method: str = "auto",
    **options: Unpack[_options.Options],
) -> Tensor:
    """The x that minimizes loss(operator(x), measured) + weight·TV(x).

    See `torchpd.TVReconstruct`.
    """
    _reconstruct.LOSS_NAMES("loss", loss)
    _reconstruct.RECONSTRUCTION_METHODS("method", method)
    variant = _denoise.checked_variant(
        ndim, isotropic, boundary, couple_channels, axis_weights, method, lower, upper
    )
    if _entry.is_sharded(measured, operator, weight, data_weight):
        return _by_layer(_reconstruct.TVReconstruct, locals(), 0.0)
    given = _reconstruct.Arguments(measured, operator, weight, data_weight, loss)
    checked = _options.checked_options(options)
    return _reconstruct.solve_stated("reconstruct", (given, variant), checked, None, None).x


def qp(
    Q: Tensor,
    c: Tensor,
    *,
    A: Tensor | None = None,
    b: float | Tensor | None = None,
    G: Tensor | None = None,
    h: float | Tensor | None = None,
    lower: float | Tensor | None = None,
    upper: float | Tensor | None = None,
    smoothing: float = 0.0,
    **options: Unpack[_options.Options],
) -> Tensor:
    """The x that minimizes ½xᵀQx + cᵀx subject to Ax = b, Gx ≤ h and lower ≤ x ≤ upper.

    A positive `smoothing` takes the gradient at a barrier's solution, where it does not jump. See
    `torchpd.QP`.
    """
    given, smoothing = (Q, c, A, b, G, h, lower, upper), _arguments.number("smoothing", smoothing)
    if _entry.is_sharded(*given):
        return _by_layer(_qp.QP, locals())
    return _qp.run_piecewise(*_qp.stated_qp(given, smoothing), _options.checked_options(options)).x


def elastic_net_svm(
    features: Tensor,
    labels: Tensor,
    l1: float | Tensor,
    l2: float | Tensor,
    *,
    intercept: bool = False,
    **options: Unpack[_options.Options],
) -> Tensor:
    """The weights of a linear SVM under an l1 and an l2 penalty. See `torchpd.ElasticNetSVM`."""
    if _entry.is_sharded(features, labels, l1, l2):
        return _by_layer(_svm.ElasticNetSVM, locals(), 1.0, 1.0)
    stated = _svm.stated_svm(features, labels, l1, l2, intercept)
    return _svm.run_piecewise(*stated, _options.checked_options(options)).x


del annotations, TYPE_CHECKING  # not public
