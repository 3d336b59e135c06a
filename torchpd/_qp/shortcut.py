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
from .routing import Sizes, is_eligible, sparse_width, width_of
from .sparse import route
from .sparse.problem import Listed, entries_of
from .statement import DenseQPSolver, listed_qp, matrix_terms, vector_gradients

Argument = Tensor | float | None
_NAMES, _NDIMS = zip(*DenseQPSolver.own_ndims.items(), strict=True)
_ABSENT = {"lower": -math.inf, "upper": math.inf}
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


class _Solved(NamedTuple):
    problem: Listed
    found: dict[str, np.ndarray]
    counts: tuple[int, int]  # of the equalities and the inequalities
    settings: Settings
    dtype: torch.dtype
    generally: Callable[..., Solution]  # the general way, for a backward pass that needs it


def _tensor(values: np.ndarray, dtype: torch.dtype) -> Tensor:
    """A copy: the output may be changed in place."""
    return torch.from_numpy(np.array(values, np.float64 if dtype == torch.float64 else np.float32))


def _gradients(
    solved: _Solved, grads: tuple[Tensor | None, ...], shapes: dict[str, torch.Size]
) -> dict[str, Tensor] | None:
    problem, (x, held), settings = (
        solved.problem,
        (solved.found[k] for k in ("x", "held")),
        solved.settings,
    )
    grad_x = np.zeros_like(x) if grads[0] is None else grads[0].numpy(force=True)
    grad_y = np.zeros(held.shape[-1]) if grads[1] is None else -grads[1].numpy(force=True)
    width = width_of(problem, x.size // x.shape[-1], backward=True)
    if not (width and math.isfinite(grad_x.sum() + grad_y.sum())):
        return None
    eps, settings = torch.finfo(solved.dtype).eps, settings.for_backward()
    found = route.backward(problem, eps, (x, held, grad_x, grad_y), settings, width)
    if found["report"][..., 1].any() or not (found["report"][..., 0] <= settings.tol).all():
        verdict = torch.from_numpy(found["report"][..., :2].reshape(-1, 2))
        DenseQPSolver().report_backward(verdict[:, 0], verdict[:, 1] > 0, settings)
    arrays: Any = Sensitivities(x, held, found["x"], found["y"], *[x] * 3)  # type: ignore[arg-type]
    gradients: dict[str, Any] = vector_gradients(arrays, *solved.counts)
    for name, (p, q) in matrix_terms(arrays, *solved.counts).items():
        if name in shapes:
            lead = shapes[name][:-2]
            left, right = (
                (
                    np.concatenate(
                        [
                            t.reshape(*lead, x.size // x.shape[-1] // math.prod(lead), -1)
                            for t in pair
                        ],
                        -2,
                    )
                    for pair in ((p, q), (arrays.u, x))
                )
                if p.shape[-1]
                else (np.zeros((*lead, 0, 0)), np.zeros((*lead, 0, x.shape[-1])))
            )
            gradients[name] = -left.swapaxes(-1, -2) @ right
    shared = {n: gradients[n].ndim - len(shape) for n, shape in shapes.items()}
    summed = {
        n: gradients[n].sum(tuple(range(k))) if k else gradients[n] for n, k in shared.items()
    }
    return {name: _tensor(gradient, solved.dtype) for name, gradient in summed.items()}


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: _Solved, *given: Argument) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*(part if isinstance(part, Tensor) else None for part in given))
        ctx.solved, ctx.numbers = solved, [None if isinstance(p, Tensor) else p for p in given]
        return _tensor(solved.found["x"], solved.dtype), _tensor(-solved.found["y"], solved.dtype)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, needs, found = ctx.saved_tensors, ctx.needs_input_grad[1:], None
        wanted = {name: t for name, t, need in zip(_NAMES, tensors, needs, strict=True) if need}
        recorded = torch.is_grad_enabled()
        if not recorded and is_plain(*grads) and not in_forward_mode():
            found = _gradients(ctx.solved, grads, {name: t.shape for name, t in wanted.items()})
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
        else np.full(shape, _ABSENT.get(name, 0) if part is None else part, f"f{dtype.itemsize}")
        for name, part, shape in zip(_NAMES, given, own, strict=True)
    )
    problem = listed_qp(entries_of(Q), entries_of(A), entries_of(G), c, b, h, lower, upper)
    if not (width := sparse_width(problem, sizes)):
        return None
    found = route.forward(
        problem, tuple(sizes.batch), torch.finfo(dtype).eps, None, settings, width
    )
    report = found["report"]
    if report[..., 0].any():
        return None
    solved = _Solved(problem, found, (b.shape[-1], h.shape[-1]), settings, dtype, generally)
    if wanted and torch.is_grad_enabled():
        x, dual = _Attach.apply(solved, *given)
    else:
        x, dual = _tensor(found["x"], dtype), _tensor(-found["y"], dtype)
    status, iterations = (torch.from_numpy(report[..., k].astype(np.int64)) for k in (0, 1))
    return Solution(x, dual, status, iterations, _tensor(report[..., 2], dtype))
