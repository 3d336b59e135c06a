"""Large sparse QPs and large semidefinite cones, which the route in torch never makes dense."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from references import array, close, randn, seeded

import torchpd
from benchmarks import large_cones
from benchmarks.cvxpy_models import made
from torchpd import QP, CvxpyLayer, Status
from torchpd._base.krylov import gmres
from torchpd._qp.piecewise import Piecewise
from torchpd._qp.sparse_matrix import Indices, SparseMatrix


@pytest.fixture(autouse=True)
def nothing_dense(monkeypatch):
    monkeypatch.delattr("torchpd._qp.in_torch.linear.cholesky")


def differences(n):
    D = scipy.sparse.diags(
        [np.ones(n - 1), -np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n)
    ).tocoo()
    return torch.sparse_coo_tensor(np.stack([D.row, D.col]), D.data, D.shape, check_invariants=True)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.cpu_only
def test_isotonic_regression(unit):
    n, isotonic = 2000, pytest.importorskip("sklearn.isotonic").isotonic_regression
    data = (unit * (torch.linspace(0, 9, n) + seeded(0, (3, n)))).requires_grad_()
    Q = torch.eye(n, dtype=torch.float64).to_sparse()
    x = QP(backend="torch")(Q, -data, G=differences(n), h=0)
    weights = randn(3, n)
    for found, row, gradient, own in zip(
        x, data, torch.autograd.grad(x, data, weights)[0], weights, strict=True
    ):
        close(found / unit, (expected := isotonic(array(row))) / unit, 1e-8)
        block = np.unique(expected, return_inverse=True)[1]
        close(gradient, (np.bincount(block, array(own)) / np.bincount(block))[block], 1e-6)


@pytest.mark.cpu_only
def test_failures_stay_with_their_problems():
    n = 600
    Q, G = torch.eye(n, dtype=torch.float64).to_sparse(), differences(n)
    c, h = randn(3, n), torch.tensor([[0.0], [-1], [0]], dtype=torch.float64).expand(3, n - 1)
    c[2, 5] = torch.nan
    found = QP(backend="torch", on_failure="ignore").solve(Q, c, G=G, h=h, lower=-1, upper=1)
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE]
    with pytest.raises(ValueError, match="not positive semidefinite"):
        QP(backend="torch")(-Q, c[0], G=G, h=0)


@pytest.mark.cpu_only
def test_an_infeasible_problem_leaves_its_neighbour_a_gradient():
    """It has no curvature and repeated rows, so that a pivot of its factor is zero."""
    n, A = 400, differences(400).to_dense()[::4].repeat(2, 1).to_sparse()
    Q = torch.stack([0 * torch.eye(n), torch.eye(n)]).double().to_sparse()
    c, b = seeded(0, (2, n)).requires_grad_(), torch.tensor([[3.0], [0]]).double().expand(2, 200)
    layer = QP(backend="torch", on_failure="ignore")
    found = layer.solve(Q, c, A=A, b=b, lower=-1, upper=1)
    assert found.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]
    alone = layer(Q[1], c[1], A=A, b=b[1], lower=-1, upper=1)
    close(*(torch.autograd.grad(x.square().sum(), c)[0] for x in (found.x[1], alone)), 1e-7)


@pytest.mark.cpu_only
def test_the_units_of_variables_do_not_matter():
    n, G = 400, differences(400).to_dense()
    c, units = (
        seeded(0, (n,)) - torch.linspace(0, 5, n),
        10 ** (12 * seeded(1, (n,), torch.rand) - 6),
    )
    found = [
        QP(backend="torch")(u.square().diag().to_sparse(), c * u, G=(G * u).to_sparse(), h=0) * u
        for u in (units, torch.ones_like(units))
    ]
    close(*found, 1e-8)


def test_a_large_cone_without_a_feasible_point():
    X, total = cp.Variable((26, 26), PSD=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [cp.trace(X) == total, cp.diag(X) >= 1])
    found = CvxpyLayer(problem, [total], [X], on_failure="ignore").solve(
        torch.tensor([20.0, 26]).double()
    )
    assert found.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]


@pytest.mark.parametrize("unit", [1, 1e4])
def test_the_prox_of_the_nuclear_norm(unit):
    model = made(large_cones.denoising(cp.normNuc, 3 * unit), 2, n=15)
    target, weights = (unit * model.values[0]).requires_grad_(), randn(2, 15, 15)
    U, S, V = torch.linalg.svd(target)
    expected = U * (S - 3 * unit).relu().unsqueeze(-2) @ V
    (x,) = CvxpyLayer(*model[:3])(target)
    close(x / unit, expected / unit, 1e-7)
    close(*(torch.autograd.grad(own, target, weights)[0] for own in (x, expected)), 1e-5)


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_the_logarithm_of_a_determinant(unit):
    X, S = cp.Variable((13, 13), symmetric=True), cp.Parameter((13, 13))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.trace(S @ X) - cp.log_det(X))), [S], [X])
    root, weights = seeded(0, (13, 40)).requires_grad_(), randn(13, 13)
    found = layer.solve(unit * root @ root.T / 40)
    x, expected = unit * found.x[0], (root @ root.T / 40).inverse()
    assert found.iterations <= 100
    close(x, expected, 1e-6)
    close(*(torch.autograd.grad(own, root, weights)[0] for own in (x, expected)), 1e-4)


def test_smoothing_follows_the_barrier_of_a_large_cone():
    """Over X ⪰ 0, the central point of ⟨C, X⟩ is μ·C⁻¹."""
    X, C = cp.Variable((26, 26), PSD=True), cp.Parameter((26, 26))
    layer = torchpd.CvxpyLayer(cp.Problem(cp.Minimize(cp.trace(C @ X))), [C], [X], smoothing=0.1)
    root, weights = seeded(0, (26, 90)).requires_grad_(), randn(26, 26)
    ours, central = layer(root @ root.T / 90)[0], 0.1 * (root @ root.T / 90).inverse()
    close(*(torch.autograd.grad(own, root, weights)[0] for own in (ours, central)), 1e-5)


def test_gmres_solves_each_system_on_its_own():
    A, rhs = torch.eye(40) + seeded(0, (3, 40, 40)) / 12, seeded(1, (3, 40))
    rhs[1], rhs[2, 0] = 0, torch.nan
    found = gmres(lambda v: (A @ v[..., None])[..., 0], rhs, 1e-10, 50)
    close(found[:2], torch.linalg.solve(A[:2], rhs[:2]), 1e-8)


def test_only_sparse_rows_on_one_variable_count_as_bounds():
    rows, columns = torch.tensor([[0, 0, 0, 1], [0, 1, 2, 1]])
    C = SparseMatrix(torch.tensor([[1.0, -2, 3, 4]]), Indices(rows, columns, 2, 3))
    problem = Piecewise(None, C, torch.zeros(3), torch.zeros(2), torch.ones(2), None)
    assert problem.bounding().tolist() == [False, True]
