"""The problems of `QP`, `CvxpyLayer` and `ElasticNetSVM` as the explicit step takes them."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._base.batch import join
from .._base.linalg import identity
from .._cvxpy.calls import mixed
from .._qp.cones.product import Cones
from .._qp.cones.rows import ConeRows
from .basis import Matrices
from .explicit import ExplicitProblem


def of_qp(solver: Any, data: Any, shares_bounds: bool = False) -> ExplicitProblem:
    """Takes G as K, above the identity if x has bounds."""
    h, lower, upper = data.h, data.lower, data.upper
    groups = [h.shape[-1], lower.shape[-1]]
    if groups[0]:
        lower, upper = join([torch.full_like(h, -math.inf), lower], -1), join([h, upper], -1)

    def matrices() -> Matrices:
        Q, A, G = [solver.matrix(data, name) for name in "QAG"]
        K, is_bounded = join([G, identity(Q)[: groups[1]]], -2), True
        if shares_bounds:  # else each problem would need a basis of its own
            is_bounded = (lower != -math.inf).flatten() | (upper != math.inf).flatten()
        return Matrices((Q + Q.mT) / 2, A, K, data.data_eps, is_bounded=is_bounded)

    return ExplicitProblem(matrices, groups, data.c, data.b, lower, upper)


def of_svm(solver: Any, data: Any) -> ExplicitProblem:
    """Takes the samples above the identity as K. Q is that of l2 = 1, so that l2 may change.

    Both the hinge and |x| cost a slope times the distance from an interval.
    """
    features, labels, l1, l2, *rest = data
    own = solver.state(solver.problem(features, labels, l1, torch.ones_like(l2), *rest))

    def matrices() -> Matrices:
        K = join([own.C, identity(own.c)], -2)
        return Matrices(own.diagonal().diag_embed(), K[..., :0, :], K, data.data_eps)

    vectors = own.c, own.c[..., :0], own.lower, own.upper
    weight, groups = l2.where(l2 >= 0, math.nan).unsqueeze(-1), list(own.C.shape[-2:])
    return ExplicitProblem(matrices, groups, *vectors, prox=own.prox, slopes=own.cap, weight=weight)


def _boost(data: Any, first: Tensor) -> Tensor:
    """Returns factors on the rows that make u and v equal in ‖w‖² ≤ 4uv, where both are constant.

    They keep the cone as it is, and the steps converge faster. `first` has the row of each u.
    """
    h = data.h
    varies = h.new_zeros(h.shape[-1]).index_fill(0, data.G_places // data.c.shape[-1], 1)
    u, v = h.index_select(-1, first), h.index_select(-1, first + 1)
    is_free = (varies[first] + varies[first + 1] == 0) & (u > 0) & (v > 0)
    boost = (v.where(is_free, 1) / u.where(is_free, 1)).sqrt()
    return torch.ones_like(h).index_copy(-1, first, boost).index_copy(-1, first + 1, 1 / boost)


def of_cones(solver: Any, data: Any, product: Cones, rotated: Tensor | None) -> ExplicitProblem:
    """Keeps h − Gx in the cones. `rotated` has the first row of each rotated cone.

    Those become plain second-order cones.
    """
    plain, h, first = of_qp(solver, data), data.h, None
    boost: Any = 1
    if not data.cones:
        return plain
    cones = ConeRows(product, h.shape[-1], h.shape[-1], h)
    if rotated is not None:
        first = rotated.to(h.device) - data.b.shape[-1]
        boost = _boost(data, first)
        h = mixed(h * boost, first)

    def matrices() -> Matrices:
        Q, A, K, eps, *_ = plain.matrices()
        return Matrices(Q, A, mixed(K, first, -2), eps, cones.pooled)

    def duals(x: Tensor, equalities: Tensor, rows: Tensor) -> Tensor:
        return join([equalities, boost * mixed(rows, first)], -1)

    def prox(v: Tensor, step: Tensor) -> Tensor:
        return h - cones.put(cones.each(lambda kind, s: kind.project(s), h - v), (h - v).relu())

    return ExplicitProblem(matrices, plain.groups, data.c, data.b, plain.lower, h, duals, prox)
