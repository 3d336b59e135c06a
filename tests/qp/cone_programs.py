"""Small cone programs with known optimality, and CVXPY's answer to them."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchpd._qp import Cones, SparseQPData, solve_cone_program
from torchpd._qp.cones.rows import ConeRows
from torchpd._torch.options import checked_options

KINDS = {
    "second_order": Cones(second_order=(3, 4, 3, 2)),
    "semidefinite": Cones(semidefinite=(3, 2)),
    "exponential": Cones(exponential=3),
    "power": Cones(power=(0.3, 0.5, 0.8)),
    "mixed": Cones((3,), (2,), 1, (0.6,)),
}


class Data(NamedTuple):
    Q: torch.Tensor
    c: torch.Tensor
    A: torch.Tensor
    b: torch.Tensor
    G: torch.Tensor
    h: torch.Tensor


def rows_of(cones, before=0):
    total = before + sum(cones.sizes())
    return ConeRows(cones, total, total, torch.zeros((), dtype=torch.float64))


def random_program(cones, seed, batch=2, n=6, curvature=1.0, linear_rows=2):
    """Strictly feasible, and so is its dual."""
    generator = torch.Generator("cpu").manual_seed(seed)

    def normal(*shape):
        values = torch.randn(batch, *shape, generator=generator, dtype=torch.float64, device="cpu")
        return values.to(torch.get_default_device())

    rows = rows_of(cones, linear_rows)
    m = len(rows.mask)
    root, A, G, x = normal(n, n), normal(1, n), normal(m, n), normal(n, 1)
    s, y = (
        torch.where(rows.mask, onto(v) + 0.3 * rows.center(v), v.abs())
        for onto, v in ((rows.projected, normal(m)), (rows.dual_projected, normal(m)))
    )
    Q = curvature * root @ root.mT / n
    c = -(Q @ normal(n, 1) + G.mT @ y.unsqueeze(-1) + A.mT).squeeze(-1)
    return Data(Q, c, A, (A @ x).squeeze(-1), G, (G @ x).squeeze(-1) + s)


@torch.compiler.assume_constant_result  # torch 2.6 cannot trace json
def _code(cones):
    return cones.code()


def solve(data, cones, smoothing=0.0, warm_start=None, callback=None, bounds=None, **options):
    Q, c, A, b, G, h = data
    bounds = bounds or (c.new_zeros(*[1] * (c.ndim - 1), 0),) * 2
    tensors = Q.flatten(-2), c, A.flatten(-2), b, G.flatten(-2), h, *bounds
    eps = torch.finfo(c.dtype).eps
    stated = SparseQPData(*tensors, eps, None, None, None, smoothing, _code(cones), "CvxpyLayer")
    options = checked_options({"backend": "torch", "on_failure": "raise"} | options)
    return solve_cone_program(stated, c.dtype, options, warm_start, callback)


def in_cones(s, cones):
    """CVXPY's constraints for a vector in the product."""
    import cvxpy as cp

    parts = iter(s[end - n : end] for n, end in zip(cones.sizes(), np.cumsum(cones.sizes())))  # noqa: B905
    found = [cp.SOC(p[0], p[1:]) for _, p in zip(cones.second_order, parts, strict=False)]
    for order, part in zip(cones.semidefinite, parts, strict=False):
        matrix, (i, j) = cp.Variable((order, order), PSD=True), np.tril_indices(order)
        found.append(part == cp.multiply(matrix[i, j], np.where(i == j, 1, math.sqrt(2))))
    for _, p in zip(range(cones.exponential), parts, strict=False):
        found.append(cp.ExpCone(p[0], p[1], p[2]))
    return found + [cp.PowCone3D(*p, a) for a, p in zip(cones.power, parts, strict=False)]


def reference(data, cones, index):
    """Clarabel's minimizer and optimal value."""
    import cvxpy as cp

    Q, c, A, b, G, h = (part[index].detach().cpu().numpy() for part in data)
    x, linear = cp.Variable(len(c)), len(h) - sum(cones.sizes())
    s = h - G @ x
    constraints = [A @ x == b, s[:linear] >= 0, *in_cones(s[linear:], cones)]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + c @ x), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return torch.tensor(x.value), problem.value
