"""QPs whose Q is nearly flat or nearly indefinite, against KKT solves in 40 digits."""

import warnings

import mpmath
import pytest
import torch
from references import close, randn

from torchpd import QP, ConvergenceWarning, Status

both_backends = pytest.mark.parametrize("backend", ["auto", "torch"])
EPS = torch.finfo(torch.float64).eps


def flat_matrix(condition, size=20, spread=True):
    """With its flattest direction. Unless `spread`, all other eigenvalues are 1."""
    basis = torch.linalg.qr(randn(size, size))[0]
    powers = torch.linspace(0, 1, size).double()
    Q = basis * condition ** -(powers if spread else powers.floor()) @ basis.T
    return (Q + Q.T) / 2, basis[:, -1]


def kkt_solve(Q, rows, top, bottom):
    corner = rows.new_zeros(len(rows), len(rows))
    matrix = torch.cat([torch.cat([Q, rows.T], 1), torch.cat([rows, corner], 1)])
    with mpmath.workdps(40):
        found = mpmath.lu_solve(matrix.tolist(), torch.cat([top, bottom]).tolist())
    return Q.new_tensor([float(value) for value in found]).split([len(Q), len(rows)])


def planted(Q, kind, dtype=torch.float64):
    """A problem in which two rows of the `kind` are active, those rows, and its exact x."""
    x, rows = randn(len(Q)), randn(2, len(Q))[: 2 * (kind != "free")]
    rows = -torch.eye(len(Q)).double()[:2] if kind == "bounds" else rows
    Q, c, rows, ends = (t.to(dtype).double() for t in (Q, -Q @ x - rows.sum(0), rows, rows @ x))
    limits = {
        "free": {},
        "equalities": {"A": rows, "b": ends},
        "inequalities": {"G": rows, "h": ends},
        "bounds": {"lower": torch.cat([-ends, x[2:] - 5]), "upper": x + 5},
    }[kind]
    x, multipliers = kkt_solve(Q, rows, -c, ends)
    assert (multipliers > 0).all()
    return {name: t.to(dtype) for name, t in ({"Q": Q, "c": c} | limits).items()}, rows, x


def error(found, expected):
    return (found.detach() - expected).abs().max() / expected.abs().max()


def with_warning(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        return function(), any(w.category is ConvergenceWarning for w in caught)


@both_backends
@pytest.mark.parametrize("kind", ["free", "equalities", "inequalities", "bounds"])
@pytest.mark.parametrize(
    ("condition", "dtype"), [(1e8, torch.float64), (1e12, torch.float64), (1e7, torch.float32)]
)
def test_x_and_its_gradient_are_as_accurate_as_the_condition_allows(
    condition, dtype, kind, backend
):
    Q, flattest = flat_matrix(condition)
    problem, rows, x = planted(Q, kind, dtype)
    layer, c = QP(backend=backend), problem["c"].requires_grad_()
    allowed = 1e-5 if dtype == torch.float32 else 5 * condition * EPS
    for start in (None, (x + 0.3 * flattest).to(dtype)):
        found = layer.solve(**problem, warm_start=start).x
        assert error(found, x) < allowed
    weights = randn(len(x)).to(dtype)
    (gradient,), warned = with_warning(lambda: torch.autograd.grad(found, c, weights))
    exact = kkt_solve(problem["Q"].double(), rows, -weights.double(), 0 * rows[:, 0])[0]
    assert error(gradient, exact) < (1e-2 if warned else 1e-4 if dtype == torch.float32 else 1e-6)
    assert not warned or condition > 1e9


@both_backends
def test_a_sparse_q_beside_a_variable_without_curvature(backend):
    problem, _, x = planted(flat_matrix(1e12)[0], "free")
    Q = torch.block_diag(problem["Q"], x.new_zeros(1, 1)).to_sparse()
    found = QP(backend=backend)(Q, torch.cat([problem["c"], x.new_ones(1)]), lower=-9)
    assert error(found[:-1], x) < 1e-3


@both_backends
def test_a_warm_start_is_not_held_by_a_bound_that_barely_pulls(backend):
    Q, flattest = flat_matrix(1e10, spread=False)
    problem, _, x = planted(Q, "free")
    start = x + flattest
    upper = torch.where(flattest == flattest.max(), start, 99)
    found = QP(backend=backend).solve(**problem, upper=upper, warm_start=start + 1e-3 * flattest)
    assert error(found.x, x) < 1e-4


@both_backends
def test_a_loss_that_barely_sees_the_flat_direction(backend):
    """The adjoint's residual is tiny long before its solution is right."""
    Q, flattest = flat_matrix(1e10, spread=False)
    c, weights = randn(20).requires_grad_(), Q @ (randn(20) + 3 * flattest)
    x = QP(backend=backend)(Q, c)
    (gradient,), _ = with_warning(lambda: torch.autograd.grad(x, c, weights))
    assert error(gradient, kkt_solve(Q, Q[:0], -weights, weights[:0])[0]) < 1e-4


@both_backends
@pytest.mark.parametrize("condition", [1e13, 1e14])
def test_a_far_minimizer_is_found_or_warned_of_but_no_ray(condition, backend):
    Q, c = flat_matrix(condition, spread=False)[0], randn(20)
    solution, warned = with_warning(lambda: QP(backend=backend, max_iter=60).solve(Q, c))
    assert solution.status == (Status.MAX_ITER if warned else Status.SOLVED)
    assert warned or error(solution.x, kkt_solve(Q, Q[:0], -c, c[:0])[0]) < 5 * condition * EPS


@both_backends
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow(keep_every=3)
def test_curvature_near_rounding_is_resolved_or_warned_of(seed, backend):
    torch.manual_seed(seed)
    problem, _, x = planted(flat_matrix(1e14, spread=False)[0], "free")
    found, warned = with_warning(lambda: QP(backend=backend)(**problem))
    assert warned or error(found, x) < 1e14 * EPS


@both_backends
@pytest.mark.parametrize("has_target", [False, True])
def test_a_float32_gram_matrix_of_low_rank(has_target, backend):
    """Rounding makes it indefinite. The vectors' cone is all of space, so any target is met."""
    vectors, target = torch.randn(4, 64, 16), torch.randn(4, 16, 1) * has_target
    c, lower = -(vectors @ target)[..., 0], torch.rand(4, 64) * (not has_target)
    solution = QP(backend=backend).solve(vectors @ vectors.mT, c, lower=lower)
    assert (solution.status == Status.SOLVED).all()
    assert (solution.x >= lower).all()
    assert solution.x.max() < 100
    close(vectors.mT @ solution.x[..., None], target, 1e-4)
