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
from .._cvxpy import results
from .._cvxpy.calls import called, cone_program
from .._cvxpy.inputs import described
from .._cvxpy.layer import CvxpyLayer
from .._denoise import (
    as_complex,
    checked_signal,
    in_memory_format_of,
)
from .._denoise.layer import TVDenoise
from .._general import solving
from .._general.assembly import Hints, assemble
from .._general.from_blocks import Restated
from .._general.layers import LADMM, LALM
from .._general.minimize import Minimize, checked_objective, duals_of_summands, presented_x
from .._general.stating import IDENTITY, state
from .._general.tgv import TGVDenoise
from .._qp.cones.product import Cones, decode
from .._qp.qp import QP, sparse_op, stated_qp
from .._qp.svm import ElasticNetSVM, stated_svm
from .._reconstruct import Arguments, checked_statement
from .._reconstruct.as_sum import as_sum
from .._reconstruct.layer import TVReconstruct
from .._reconstruct.statement import Statement
from .._solution import Solution
from .._sums.conditioning import with_known_filters
from .._sums.joined import joined
from .._sums.pieces import Pieces
from . import programs
from .explicit import Program

BOUNDS = {"lower", "upper"}


class Known(NamedTuple):
    """What the module knows before any call."""

    fixed: tuple[str, ...]  # the names of those arguments
    cones: Cones  # `torch.compile` cannot parse their code

    @classmethod
    def of(cls, layer: Any, fixed: dict[str, Any]) -> Known:
        code = layer.torchpd_plans()[-1]["cones"] if isinstance(layer, CvxpyLayer) else ""
        return cls(tuple(fixed), decode(code))


class AsProgram(NamedTuple):
    """A problem of the QP family. `data` is that of the op, which can finish it."""

    program: Program
    op: Any
    data: Any
    dtype: torch.dtype  # that the op gets
    dual: Callable[[Tensor, Tensor], Tensor]  # from the multipliers of the equalities and the rows
    output: Callable[[Solution], Any]  # what `forward` returns
    presented: Callable[[Solution], Solution]  # what `solve` does
    needs_dual: bool = False  # in `output`


class AsSum(NamedTuple):
    """A sum of terms. `output` and `dual` give x and the pieces' duals in the layer's form."""

    pieces: Pieces
    output: Callable[[Tensor], Any]
    dual: Callable[[Tensor, list[Tensor]], Any]
    is_constant: bool  # whether the operators are the same in every call


def _plain(program: Program, op: Any, data: Any, dtype: torch.dtype) -> AsProgram:
    def dual(equalities: Tensor, rows: Tensor) -> Tensor:
        both = programs.stacked([equalities, rows])
        return op.solver.signed(data, both[..., : op.solver.sizes(data).duals])

    def presented(found: Solution) -> Solution:
        return Solution(found.x.to(dtype), found.dual.to(dtype), *list(found)[2:])

    return AsProgram(
        program, op, data, data[0].dtype, dual, lambda found: found.x.to(dtype), presented
    )


def qp(layer: Any, given: dict[str, Any], known: Known) -> AsProgram:
    values: Any = [given.get(name) for name in ("Q", "c", "A", "b", "G", "h", "lower", "upper")]
    values = [
        v.to_dense() if getattr(v, "layout", torch.strided) != torch.strided else v for v in values
    ]
    op, data, dtype = stated_qp(tuple(values), layer.smoothing)
    shares_bounds = all(getattr(value, "ndim", 0) < 2 for value in values[-3:])
    return _plain(programs.of_qp(op.solver, data, shares_bounds), op, data, dtype)


def svm(layer: Any, given: dict[str, Any], known: Known) -> AsProgram:
    l1, l2 = [given.get(name, getattr(layer, name)) for name in ("l1", "l2")]
    op, data, dtype = stated_svm(given["features"], given["labels"], l1, l2, layer.intercept)
    return _plain(programs.of_svm(op.solver, data), op, data, dtype)


def model(layer: Any, given: dict[str, Any], known: Known) -> AsProgram:
    plans, values = layer.torchpd_plans(), list(given.values())
    working = arguments.working_dtype(described(values, plans[0]["slots"])[0])
    call = called(plans, values, working, may_read=False)
    data = cone_program(call, layer.smoothing)
    program, back = programs.of_cones(sparse_op.solver, data, known.cones, call.plan.get("rotated"))
    return AsProgram(
        program,
        sparse_op,
        data,
        widest_float(data.c.device),
        lambda equalities, rows: -programs.stacked([equalities, back(rows)]),
        lambda found: results.outputs(found, call),
        lambda found: results.solution(found, call),
        any(reading["is_dual"] for reading in call.plan["outputs"]),
    )


def _imaging(stated: Statement, is_constant: bool, stencil: bool = False) -> AsSum:
    geometry, like = stated.variant.geometry, stated.given.measured
    is_complex = stated.zero.is_complex()

    def shown(x: Tensor, ndim: int = geometry.ndim) -> Tensor:
        return as_complex(x, ndim, geometry.coupled) if is_complex else x

    def output(x: Tensor) -> Tensor:
        x = shown(x) if is_complex else x.to(like.real.dtype)
        return in_memory_format_of(like, x) if like.ndim == x.ndim else x

    return AsSum(
        as_sum(stated, stencil),
        output,
        lambda x, duals: shown(duals[1], geometry.ndim + 1),
        is_constant and not stated.per_axis,
    )


def denoising(layer: Any, given: dict[str, Any], known: Known) -> AsSum:
    """By the stencil, which the kernels run and ONNX has."""
    input, variant = given["input"], layer.torchpd_variant().checked()
    checked_signal(
        "input",
        input.real if isinstance(input, Tensor) else input,
        variant.geometry.ndim + variant.geometry.coupled,
    )
    weight = given.get("weight", layer.weight)
    return _imaging(
        checked_statement(Arguments(input, IDENTITY, weight, None, "squares"), variant), True, True
    )


def reconstruction(layer: Any, given: dict[str, Any], known: Known) -> AsSum:
    weight, data_weight = given.get("weight", layer.weight), given.get("data_weight")
    own = Arguments(given["measured"], given["operator"], weight, data_weight, layer.loss)
    return _imaging(
        checked_statement(own, layer.torchpd_variant().checked()), "operator" in known.fixed
    )


def _stated(objective: Any, ndim: int | None, shape: Any) -> tuple[Pieces, Any, torch.dtype]:
    return state(checked_objective(objective), Hints.checked(ndim, shape, None))


def minimization(layer: Any, given: dict[str, Any], known: Known) -> AsSum:
    stated, summands, dtype = _stated(given["objective"], layer.ndim, given.get("shape"))
    stated = with_known_filters(stated)
    dual = partial(duals_of_summands, stated, summands, dtype)
    return AsSum(stated, partial(presented_x, stated, dtype), dual, "objective" in known.fixed)


def tgv(layer: Any, given: dict[str, Any], known: Known) -> AsSum:
    input = given["input"]
    objective, shape = layer.torchpd_objective(input, given.get("weight"))
    return AsSum(
        _stated(objective, None, shape)[0],
        lambda x: in_memory_format_of(input, x.select(-3, 0).contiguous().to(input.dtype)),
        lambda x, duals: torch.cat(duals[1:], -3).to(input.dtype),
        True,
    )


def blocks(layer: Any, given: dict[str, Any], known: Known) -> AsSum:
    """Of `LALM` and `LADMM`. Two variables are joined into one."""
    is_first = isinstance(layer, LALM)
    values = [given.get(name) for name in ("fgAb" if is_first else "fghBCb")]
    parts, b = (solving.of_lalm if is_first else solving.of_ladmm)(*values), values[-1]
    hints = Hints.checked(layer.ndim, given.get("shape"), None)
    problem, dtype, _ = assemble(parts, b, hints, widen=False)
    restated = Restated("Unrolled", problem, has_b=isinstance(b, Tensor) or bool(b))
    stated, apart = joined(restated.pieces)

    def output(x: Tensor) -> Any:
        found = [part.to(dtype) for part in restated.variables(apart(x))]
        empty = x.new_zeros(*x.shape[: stated.batch_ndim], 0, dtype=dtype)
        return found[0] if is_first else (empty, *found)[-2:]

    def dual(x: Tensor, duals: list[Tensor]) -> Tensor:
        return restated.dual(restated.variables(apart(x)), duals).to(dtype)

    return AsSum(
        stated, output, dual, not [name for name in given if name not in (*known.fixed, "b")]
    )


READERS: dict[type, Any] = {
    QP: qp,
    ElasticNetSVM: svm,
    CvxpyLayer: model,
    TVDenoise: denoising,
    TVReconstruct: reconstruction,
    TGVDenoise: tgv,
    Minimize: minimization,
    LALM: blocks,
    LADMM: blocks,
}


def names_of(layer: Any) -> tuple[list[str], list[str], int]:
    """The arguments of its call, those that it needs, and how many may come by position."""
    if isinstance(layer, CvxpyLayer):
        names = [slot["name"] for slot in layer.torchpd_plans()[0]["slots"]]
        names = [n if names.count(n) == 1 else f"values[{i}]" for i, n in enumerate(names)]
        return names, names, len(names)
    found = inspect.signature(layer.forward).parameters.values()
    positional = sum(p.kind is not p.KEYWORD_ONLY for p in found)
    return [p.name for p in found], [p.name for p in found if p.default is p.empty], positional


def trials(
    layer: Any, fixed: dict[str, Any], device: torch.device
) -> tuple[list[dict[str, Any]], set[str]]:
    """Stand-ins for the other arguments, and the arguments that leave the matrices as they are.

    Bounds that come with a call add rows to a QP, so it has a second trial for them.
    """
    if isinstance(layer, QP):
        Q = fixed["Q"]
        own: dict[str, Any] = {"c": torch.zeros(Q.shape[-1:], dtype=Q.dtype, device=Q.device)}
        own |= {vector: 0.0 for matrix, vector in ("Ab", "Gh") if matrix in fixed}
        both = [own, own | dict.fromkeys(BOUNDS, 0.0)]
        return both[: 1 if fixed.keys() >= BOUNDS else 2], {"c", "b", "h", *BOUNDS}
    if isinstance(layer, ElasticNetSVM):
        return [{"labels": torch.ones_like(fixed["features"][..., 0])}], {"labels", "l1", "l2"}
    if not isinstance(layer, CvxpyLayer):
        return [{}], {"b"}
    plan, names = layer.torchpd_plans()[-1], names_of(layer)[0]
    dtype = next((value.dtype for value in fixed.values()), widest_float(device))
    read = {block["source"] for matrix in plan["data"][::2] for block in matrix["blocks"]}
    others = {names[index] for number, (index, _) in enumerate(plan["sources"]) if number in read}
    own = {
        name: torch.ones(slot["shape"], dtype=dtype, device=device)
        for name, slot in zip(names, plan["slots"], strict=True)
    }
    return [own], set(names) - others
