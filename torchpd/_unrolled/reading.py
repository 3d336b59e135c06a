"""From a layer's arguments to its problem, by the layer's own checks, and from a solution back."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import arguments
from .._base.host import widest_float
from .._cvxpy.calls import ModelCall
from .._cvxpy.layer import CvxpyLayer
from .._denoise import as_complex, checked_signal, in_memory_format_of
from .._denoise.layer import TVDenoise
from .._general.assembly import StatedBlocks
from .._general.from_blocks import Restated
from .._general.layers import LADMM, LALM
from .._general.minimize import Minimize
from .._general.stating import IDENTITY, StatedSum
from .._general.tgv import TGVDenoise, shown_image
from .._qp.cones.product import Cones, decode
from .._qp.qp import QP, sparse_op, stated_qp
from .._qp.svm import ElasticNetSVM, stated_svm
from .._reconstruct import Arguments, checked_statement
from .._reconstruct.as_sum import as_sum
from .._reconstruct.layer import TVReconstruct
from .._solution import Solution
from .._sums.conditioning import with_known_filters
from .._sums.joined import joined
from .._sums.pieces import Pieces
from .._sums.splitting import lipschitz_of
from ..terms import Proximable
from ..terms._base import QuadraticForm
from . import programs
from .explicit import ExplicitProblem
from .written_out import written_out

Given = dict[str, Any]  # the arguments of a layer's call, by name


class AsProgram(NamedTuple):
    """A problem of the QP family. `data` is that of the op, which can finish it."""

    problem: ExplicitProblem
    op: Any
    data: Any
    dtype: torch.dtype  # that the op gets
    output: Callable[[Solution], Any]  # what `forward` returns
    presented: Callable[[Solution], Solution]  # what `solve` does
    needs_dual: bool = False  # in `output`


class AsSum(NamedTuple):
    """A sum of terms. `output` and `dual` give x and the pieces' duals in the layer's form."""

    pieces: Pieces
    output: Callable[[Tensor], Any]
    dual: Callable[[Tensor, list[Tensor]], Any]
    has_weighted_operator: bool = False  # so that its spectrum may change with the weights

    @property
    def problem(self) -> ExplicitProblem | None:
        """The same with explicit matrices, if it suits those."""
        return written_out(self.pieces)


def _in_dtype(written: Any, op: Any, data: Any, dtype: torch.dtype) -> AsProgram:
    """Returns it for a layer that shows the op's own solution, in this dtype.

    `written` gives the explicit problem from the op's solver and data.
    """

    def presented(found: Solution) -> Solution:
        return Solution(found.x.to(dtype), found.dual.to(dtype), *list(found)[2:])

    problem = written(op.solver, data)
    return AsProgram(problem, op, data, data[0].dtype, lambda found: found.x.to(dtype), presented)


def _qp(layer: Any, given: Given) -> AsProgram:
    # Q, c, A, b, G, h, lower and upper
    values: Any = [given.get(name) for name in sparse_op.solver.own_ndims]  # type: ignore[attr-defined]
    dense = [
        v.to_dense() if getattr(v, "layout", torch.strided) != torch.strided else v for v in values
    ]
    shares_bounds = all(getattr(value, "ndim", 0) < 2 for value in values[-3:])
    return _in_dtype(
        partial(programs.of_qp, shares_bounds=shares_bounds),
        *stated_qp(tuple(dense), layer.smoothing),
    )


def _svm(layer: Any, given: Given) -> AsProgram:
    l1, l2 = given.get("l1", layer.l1), given.get("l2", layer.l2)
    return _in_dtype(
        programs.of_svm, *stated_svm(given["features"], given["labels"], l1, l2, layer.intercept)
    )


def _model(cones: Cones, layer: Any, given: Given) -> AsProgram:
    call = ModelCall(layer.torchpd_plans(), list(given.values()), may_read=False, widens=False)
    data, plan = call.cone_program(layer.smoothing), call.plan
    problem = programs.of_cones(sparse_op.solver, data, cones, plan.get("rotated"))
    wide, needs_dual = widest_float(data.c.device), any(own["is_dual"] for own in plan["outputs"])
    return AsProgram(problem, sparse_op, data, wide, call.outputs, call.solution, needs_dual)


def _imaging(layer: Any, given: Arguments, stencil: bool = False) -> AsSum:
    """Reads a TV problem. With `stencil` its steps use no transform."""
    stated, like = checked_statement(given, layer.torchpd_variant().checked()), given.measured
    geometry, is_complex = stated.variant.geometry, stated.zero.is_complex()

    def output(x: Tensor) -> Tensor:
        x = as_complex(x, geometry.ndim, geometry.coupled) if is_complex else x.to(like.real.dtype)
        return in_memory_format_of(like, x)

    def dual(x: Tensor, duals: list[Tensor]) -> Tensor:
        of_tv = duals[1]  # the pieces are the fit, the variation, and any bounds
        return as_complex(of_tv, geometry.ndim + 1, geometry.coupled) if is_complex else of_tv

    # A weight per axis may go into the differences, which then change from call to call.
    return AsSum(as_sum(stated, stencil), output, dual, stated.per_axis)


def _denoising(layer: Any, given: Given) -> AsSum:
    """Reads it for the stencil, which the kernels run and ONNX has."""
    input, weight = given["input"], given.get("weight", layer.weight)
    checked_signal("input", getattr(input, "real", input), layer.ndim + layer.couple_channels)
    return _imaging(layer, Arguments(input, IDENTITY, weight, None, "squares"), True)


def _reconstruction(layer: Any, given: Given) -> AsSum:
    weights = given.get("weight", layer.weight), given.get("data_weight")
    return _imaging(layer, Arguments(given["measured"], given["operator"], *weights, layer.loss))


def _tgv(layer: Any, given: Given) -> AsSum:
    input = given["input"]
    objective, shape = layer.torchpd_objective(input, given.get("weight"))
    pieces, output = StatedSum(objective, None, shape).pieces, partial(shown_image, input)
    return AsSum(pieces, output, lambda x, duals: torch.cat(duals[1:], -3).to(input.dtype))


def _with_known_curvatures(stated: Pieces) -> Pieces:
    """Returns it, unless a smooth term would need backtracking."""
    for piece in stated.pieces:
        is_linearized = not isinstance(piece.term, Proximable | QuadraticForm)
        if is_linearized and lipschitz_of(piece, stated.batch_ndim) is None:
            raise ValueError(
                f"fixed steps need a bound on the curvature of {type(piece.term).__name__}: state "
                "it with terms.Differentiable(..., lipschitz=), or use the layer itself"
            )
    return stated


def _minimization(layer: Any, given: Given) -> AsSum:
    stated = StatedSum(given["objective"], layer.ndim, given.get("shape"))
    stated.pieces = _with_known_curvatures(with_known_filters(stated.pieces))
    return AsSum(stated.pieces, stated.shown_x, stated.shown_duals)


def _blocks(algorithm: str, names: str, layer: Any, given: Given) -> AsSum:
    """Reads `LALM` or `LADMM`, whose arguments have these letters. Two variables become one."""
    values = [given.get(name) for name in names]
    stated = StatedBlocks(algorithm, layer.ndim, given.get("shape"), values)
    restated = Restated(stated)
    pieces, apart = joined(_with_known_curvatures(restated.pieces))
    return AsSum(
        pieces,
        lambda x: stated.shown_x(restated.variables(apart(x))),
        lambda x, duals: restated.dual(restated.variables(apart(x)), duals).to(stated.dtype),
    )


_READERS: dict[type, Any] = {
    QP: _qp,
    ElasticNetSVM: _svm,
    TVDenoise: _denoising,
    TVReconstruct: _reconstruction,
    TGVDenoise: _tgv,
    Minimize: _minimization,
    LALM: partial(_blocks, "LALM", "fgAb"),
    LADMM: partial(_blocks, "LADMM", "fghBCb"),
}


def reader_of(layer: Any) -> Callable[[Any, Given], Any]:
    """Returns the function that reads a call of this layer, as `AsProgram` or `AsSum`."""
    if isinstance(layer, CvxpyLayer):  # `torch.compile` could not parse the cones in a call
        return partial(_model, decode(layer.torchpd_plans()[-1]["cones"]))
    for kind, reader in _READERS.items():
        if isinstance(layer, kind):
            return reader  # type: ignore[no-any-return]
    raise TypeError(f"layer must be a torchpd layer, got {arguments.describe(layer)}")


def names_of(layer: Any) -> tuple[list[str], list[str], int]:
    """Returns the arguments of its call, those that it needs, and how many may come by position."""
    if isinstance(layer, CvxpyLayer):
        names = [slot["name"] for slot in layer.torchpd_plans()[0]["slots"]]
        names = [n if names.count(n) == 1 else f"values[{i}]" for i, n in enumerate(names)]
        return names, names, len(names)
    found = inspect.signature(layer.forward).parameters.values()
    positional = sum(p.kind is not p.KEYWORD_ONLY for p in found)
    return [p.name for p in found], [p.name for p in found if p.default is p.empty], positional


def trials(layer: Any, fixed: Given, device: torch.device) -> list[tuple[Given, set[str]]]:
    """Returns stand-ins for the arguments that are not fixed, to read the matrices before any call.

    With each set come the arguments that a call may pass and still have those matrices.
    """
    if isinstance(layer, QP):
        Q = fixed["Q"]
        own: Given = {"c": torch.zeros(Q.shape[-1:], dtype=Q.dtype, device=Q.device)}
        own |= {vector: 0.0 for matrix, vector in ("Ab", "Gh") if matrix in fixed}
        bounded = own | {"lower": 0.0, "upper": 0.0}  # bounds that come with a call add rows
        return [(own, set(own)), (bounded, set(bounded))]
    if isinstance(layer, ElasticNetSVM):
        return [({"labels": torch.ones_like(fixed["features"][..., 0])}, {"labels", "l1", "l2"})]
    if not isinstance(layer, CvxpyLayer):
        return [({}, {"b"})]
    plan, names = layer.torchpd_plans()[-1], names_of(layer)[0]
    dtype = next((value.dtype for value in fixed.values()), widest_float(device))
    read = {block["source"] for matrix in plan["data"][::2] for block in matrix["blocks"]}
    in_matrices = {names[i] for source, (i, _) in enumerate(plan["sources"]) if source in read}
    own = {
        name: torch.ones(slot["shape"], dtype=dtype, device=device)
        for name, slot in zip(names, plan["slots"], strict=True)
    }
    return [(own, set(names) - in_matrices)]
