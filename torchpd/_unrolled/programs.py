"""The problems of `QP`, `CvxpyLayer` and `ElasticNetSVM` as the explicit step takes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.batch import join
from .._qp.cones.product import Cones
from .._qp.cones.rows import ConeRows
from .basis import Matrices
from .explicit import Program


def stacked(parts: Sequence[Tensor], dim: int = -1) -> Tensor:
    """`join`, which copies nothing if only one part has entries."""
    parts = [part for part in parts if part.shape[dim]] or parts[:1]
    return join(parts, dim) if len(parts) > 1 else parts[0]


def _identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, like.shape[-1], dtype=like.dtype, device=like.device)


def of_qp(solver: Any, data: Any, shares_bounds: bool = False) -> Program:
    """K is G above the identity, if x has bounds."""
    h, lower, upper = data.h, data.lower, data.upper
    groups = [h.shape[-1], lower.shape[-1]]
    if groups[0]:
        lower, upper = stacked([torch.full_like(h, -math.inf), lower]), stacked([h, upper])

    def matrices() -> Matrices:
        Q, A, G = [solver.matrix(data, name) for name in "QAG"]
        K, is_bounded = stacked([G, _identity(data.c, groups[1])], -2), True
        if shares_bounds:  # else each problem would need a basis of its own
            is_bounded = (lower != -math.inf).flatten() | (upper != math.inf).flatten()
        return Matrices((Q + Q.mT) / 2, A, K, is_bounded, lambda rows: rows, data.data_eps)

    return Program(matrices, groups, data.c, data.b, lower, upper)


def of_svm(solver: Any, data: Any) -> Program:
    """Both the hinge and |x| cost a slope times the distance from an interval."""
    problem = solver.state(
        solver.problem(*list(data)[:3], torch.ones_like(data.l2), *list(data)[4:])
    )
    Q, C, c, lower, upper, slopes, _ = problem

    def matrices() -> Matrices:
        K = join([C, _identity(c, c.shape[-1])], -2)
        return Matrices(
            torch.diag_embed(Q[..., 0, :]), K[..., :0, :], K, True, lambda rows: rows, data.data_eps
        )

    weight = data.l2.where(data.l2 >= 0, math.nan).unsqueeze(-1)
    groups = [C.shape[-2], c.shape[-1]]
    return Program(matrices, groups, c, c[..., :0], lower, upper, problem.prox, slopes, weight)


def _mixed(rows: Tensor, first: Tensor, dim: int = -1) -> Tensor:
    """With u + v and u − v in place of each u at `first` and the v after it."""
    u, v = rows.index_select(dim, first), rows.index_select(dim, first + 1)
    return rows.index_copy(dim, first, u + v).index_copy(dim, first + 1, u - v)


def of_cones(
    solver: Any, data: Any, product: Cones, rotated: Tensor | None
) -> tuple[Program, Callable[[Tensor], Tensor]]:
    """`rotated` has the first row of each rotated cone. Also gives the way back for multipliers."""
    program, h, back = of_qp(solver, data), data.h, lambda rows: rows
    if not data.cones:
        return program, back
    cones = ConeRows(product, h.shape[-1], h.shape[-1], h)
    if rotated is not None:
        # ‖w‖² ≤ 4uv with constant u and v is best stated with equal ones.
        first = rotated.to(h.device) - data.b.shape[-1]
        counts = torch.zeros_like(cones.mask, dtype=h.dtype)
        counts = counts.index_fill(0, data.G_places // data.c.shape[-1], 1)
        u, v = h.index_select(-1, first), h.index_select(-1, first + 1)
        is_free = (counts[first] + counts[first + 1] == 0) & (u > 0) & (v > 0)
        boost = (v.where(is_free, 1) / u.where(is_free, 1)).sqrt()
        boost = torch.ones_like(h).index_copy(-1, first, boost).index_copy(-1, first + 1, 1 / boost)
        h, back = _mixed(h * boost, first), lambda rows: boost * _mixed(rows, first)

    def matrices() -> Matrices:
        found = program.matrices()
        K = found.K if rotated is None else _mixed(found.K, first, -2)
        return Matrices(found.Q, found.A, K, True, cones.pooled, found.eps)

    def prox(v: Tensor, step: Tensor) -> Tensor:
        return h - cones.put(cones.each(lambda kind, s: kind.project(s), h - v), (h - v).relu())

    return Program(matrices, program.groups, data.c, data.b, program.lower, h, prox), back
