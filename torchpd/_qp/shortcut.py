"""The short way from a plain eager call of `QP` to the sparse route's kernel, and back.

On a small problem the general way costs many times the solve. This one takes dense CPU tensors of
one dtype that are shared or have the whole batch, works in NumPy, and declines everything else,
failures included. So every error, warning and special case stays with the general way.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.host import is_plain
from .._base.tangents import in_forward_mode
from .._methods.settings import Settings
from .._solution import Solution
from .outcome import Sensitivities
from .qp_statement import DenseQPSolver, listed_qp, matrix_terms, vector_gradients
from .routing import Sizes, is_eligible, sparse_width, width_of
from .sparse import route
from .sparse.problem import Listed, entries_of, is_finite

Argument = Tensor | float | None
_NAMES, _NDIMS = zip(*DenseQPSolver.own_ndims.items(), strict=True)
_ABSENT = {"lower": -math.inf, "upper": math.inf}
_EPS = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}
_MOST_ENTRIES = 2**27  # the general way checks the memory of larger tensors


@functools.lru_cache(64)
def _sizes(
    shapes: tuple[torch.Size | str | None, ...],
) -> tuple[Sizes, list[tuple[int, ...]]] | None:
    """With each argument's own shape, if the shapes are regular. "number" stands for one."""
    Q, c, A, b, G, h, lower, upper = shapes
    if not (isinstance(Q, tuple) and isinstance(c, tuple) and c and c[-1]):
        return None
    n, pairs = c[-1], ((A, b), (G, h))
    if any(m == "number" or (m is None) != (v is None) or len(m or "ok") < 2 for m, v in pairs):
        return None
    equal, unequal = (
        matrix[-2] if isinstance(matrix, tuple) and matrix else 0 for matrix in (A, G)
    )
    bounded = 0 if lower is None and upper is None else n
    own = [(n, n), (n,), (equal, n), (equal,), (unequal, n), (unequal,), (bounded,), (bounded,)]
    given = [
        (shape, end) for shape, end in zip(shapes, own, strict=True) if isinstance(shape, tuple)
    ]
    batches = {shape[: -len(end)] for shape, end in given} - {()}
    if len(batches) > 1 or any(s[-len(e) :] != e or math.prod(s) > _MOST_ENTRIES for s, e in given):
        return None
    batch, rows = torch.Size(*batches), equal + unequal + bounded
    shared = all(len(matrix or ()) <= 2 for matrix in (Q, A, G))
    return (
        (Sizes(batch, batch[:0] if shared else batch, n, rows, rows), own)
        if batch.numel()
        else None
    )


@functools.lru_cache(16)
def _constant(shape: tuple[int, ...], value: float, itemsize: int) -> np.ndarray:
    return np.full(shape, value, f"f{itemsize}")


class _Solved(NamedTuple):
    problem: Listed
    found: dict[str, np.ndarray]
    counts: tuple[int, int]  # of the equalities and the inequalities
    settings: Settings
    dtype: torch.dtype
    generally: Callable[..., Solution]  # the general way, for a backward pass that needs it


def _tensor(values: np.ndarray, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(values if dtype is torch.float64 else values.astype(np.float32))


def _outer_sum(left: np.ndarray, right: np.ndarray, shared: bool) -> np.ndarray:
    """Of arrays (..., terms, size), over the terms and, if `shared`, over the batch."""
    if shared:
        terms = right.size // right.shape[-1]
        left, right = left.reshape(terms, left.shape[-1]), right.reshape(terms, -1)
    return left.swapaxes(-1, -2) @ right


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.concatenate((first, second), -1).reshape(*first.shape[:-1], 2, first.shape[-1])


def _gradients(
    solved: _Solved, grads: tuple[Tensor | None, ...], ndims: dict[str, int]
) -> dict[str, Tensor] | None:
    """Of the named arguments, which have so many dimensions."""
    problem, x, held = solved.problem, solved.found["x"], solved.found["held"]
    grad_x = np.zeros_like(x) if grads[0] is None else grads[0].numpy(force=True)
    grad_y = np.zeros(held.shape[-1]) if grads[1] is None else -grads[1].numpy(force=True)
    width = width_of(problem, x.size // x.shape[-1], backward=True)
    if not (width and is_finite(grad_x) and (grads[1] is None or is_finite(grad_y))):
        return None
    eps, settings = _EPS[solved.dtype], solved.settings.for_backward()
    found = route.backward(problem, eps, (x, held, grad_x, grad_y), settings, width)
    verdict = found["report"].reshape(-1, route.REPORT)[:, :2]
    if np.count_nonzero(verdict <= settings.tol) < verdict.size:
        residual, singular = torch.from_numpy(verdict).unbind(-1)
        DenseQPSolver().report_backward(residual, singular > 0, settings)
    arrays = Sensitivities._make((x, held, found["x"], found["y"], None, None, None))
    gradients: dict[str, Any] = vector_gradients(arrays, *solved.counts)
    terms: dict[str, Any] = matrix_terms(arrays, *solved.counts)
    right, results = -_paired(found["x"], x), {}
    for name, ndim in ndims.items():
        if name in terms:
            gradient = _outer_sum(_paired(*terms[name]), right, shared=ndim == 2)
        else:
            gradient = gradients[name]
            gradient = gradient if ndim == x.ndim else gradient.sum(tuple(range(x.ndim - 1)))
        results[name] = _tensor(gradient, solved.dtype)
    return results


def _outputs(solved: _Solved) -> tuple[Tensor, Tensor]:
    """New tensors, which may be changed in place."""
    return _tensor(solved.found["x"].copy(), solved.dtype), _tensor(
        -solved.found["y"], solved.dtype
    )


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: _Solved, *given: Argument) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*(part if isinstance(part, Tensor) else None for part in given))
        ctx.solved, ctx.numbers = solved, [None if isinstance(p, Tensor) else p for p in given]
        return _outputs(solved)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(grad is None for grad in grads):
            return (None,) * len(ctx.needs_input_grad)
        tensors, needs, found = ctx.saved_tensors, ctx.needs_input_grad[1:], None
        wanted = {name: t for name, t, need in zip(_NAMES, tensors, needs, strict=True) if need}
        recorded = torch.is_grad_enabled()
        if not recorded and is_plain(*grads) and not in_forward_mode():
            found = _gradients(ctx.solved, grads, {name: t.ndim for name, t in wanted.items()})
        if found is None:
            with torch.enable_grad():
                wanted = {name: tensor.view_as(tensor) for name, tensor in wanted.items()}
                given = zip(_NAMES, tensors, ctx.numbers, strict=True)
                again = ctx.solved.generally(
                    [wanted.get(k, n if t is None else t) for k, t, n in given]
                )
            used = [
                (out, grad) for out, grad in zip(again, grads, strict=False) if grad is not None
            ]
            outputs, incoming = zip(*used, strict=True)
            parts = torch.autograd.grad(
                outputs, [*wanted.values()], incoming, create_graph=recorded
            )
            found = dict(zip(wanted, parts, strict=True))
        return None, *map(found.get, _NAMES)


def solve_directly(
    given: tuple[Argument, ...], settings: Settings, generally: Callable[..., Solution]
) -> Solution | None:
    """None if it declines. `given[0]` is a float32 or float64 tensor."""
    if not (is_eligible(settings) and is_plain(*given)) or in_forward_mode():
        return None
    dtype, shapes, wanted = given[0].dtype, [], False  # type: ignore[union-attr]
    for part in given:
        if isinstance(part, Tensor):
            if part.dtype != dtype or not part.is_cpu or part.layout != torch.strided:
                return None
            wanted = wanted or part.requires_grad
        elif part is not None and not (type(part) in (int, float) and part == part):
            return None
        shapes.append(
            part.shape if isinstance(part, Tensor) else part if part is None else "number"
        )
    if (regular := _sizes(tuple(shapes))) is None:
        return None
    sizes, own = regular
    Q, c, A, b, G, h, lower, upper = (
        part.numpy(force=True)
        if isinstance(part, Tensor)
        else _constant(shape, _ABSENT.get(name, 0) if part is None else part, dtype.itemsize)
        for name, part, shape in zip(_NAMES, given, own, strict=True)
    )
    problem = listed_qp(entries_of(Q), entries_of(A), entries_of(G), c, b, h, lower, upper)
    if not (width := sparse_width(problem, sizes)):
        return None
    found = route.forward(problem, tuple(sizes.batch), _EPS[dtype], None, settings, width)
    report = found["report"]
    if np.count_nonzero(report[..., 0]):
        return None
    solved = _Solved(problem, found, (b.shape[-1], h.shape[-1]), settings, dtype, generally)
    recorded = wanted and torch.is_grad_enabled()
    x, dual = _Attach.apply(solved, *given) if recorded else _outputs(solved)
    status, iterations = (torch.from_numpy(report[..., k].astype(np.int64)) for k in (0, 1))
    return Solution(x, dual, status, iterations, _tensor(report[..., 2].copy(), dtype))
