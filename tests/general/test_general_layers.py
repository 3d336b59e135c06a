import cvxpy as cp
import numpy as np
import pytest
import torch
from cases import both_modes
from references import (
    array,
    assert_gradients_match_differences,
    close,
    minimize,
    qp_solution,
    rand,
    randn,
)

import torchpd
from examples.sample_data import nonnegative_qp
from torchpd import LADMM, LALM, Status, operators, terms
from torchpd._methods import planning
from torchpd.schedules import Accelerated, Constant


def assert_optimal(objective, constraints, values, tol=1e-6):
    best = minimize(objective, constraints, tol=1e-10)
    for variable, value in values.items():
        variable.value = array(value)
    assert abs(objective.value - best) <= tol * abs(best)
    assert all(np.max(constraint.violation()) <= 10 * tol for constraint in constraints)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", ["basis_pursuit", "lasso", "logistic", "callable", "simplex"])
def test_classic_problems_with_defaults(name, dtype):
    A, X, y = (tensor.to(dtype) for tensor in (randn(8, 20), randn(60, 20), randn(60)))
    b, x = A.mean(-1), cp.Variable(20)
    scores, misfit = cp.multiply(array(y.sign()), array(X) @ x), array(X) @ x - array(y)
    parts, objective, domain = {
        "basis_pursuit": ({"g": terms.L1()}, cp.norm1(x), []),
        "lasso": (
            {"f": terms.LeastSquares(X, y), "g": terms.L1(2.0)},
            cp.sum_squares(misfit) / 2 + 2 * cp.norm1(x),
            [],
        ),
        "logistic": ({"f": terms.Logistic(X, y.sign())}, cp.sum(cp.logistic(-scores)), []),
        "callable": ({"f": lambda x: (x @ X.T).exp().sum(-1)}, cp.sum(cp.exp(array(X) @ x)), []),
        "simplex": (
            {"f": terms.Huber(X, y), "g": terms.Simplex()},
            cp.sum(cp.huber(misfit)) / 2,
            [x >= 0, cp.sum(x) == 1],
        ),
    }[name]
    found = LALM()(**parts, A=A, b=b)
    assert found.dtype == dtype
    tol = 1e-6 if dtype == torch.float64 else 1e-4
    assert_optimal(objective, [array(A) @ x == array(b), *domain], {x: found}, tol)


def test_robust_pca():
    M = randn(2, 10, 2) @ randn(2, 2, 8) + 5 * randn(2, 10, 8) * (rand(2, 10, 8) < 0.1)
    solution = LADMM().solve(f=terms.L1(0.3), g=terms.NuclearNorm(), B=1.0, C=1.0, b=M)
    S, L = cp.Variable((10, 8)), cp.Variable((10, 8))
    assert solution.status.shape == (2,)
    values = {S: solution.x[0][1], L: solution.x[1][1]}
    assert_optimal(0.3 * cp.sum(cp.abs(S)) + cp.normNuc(L), [array(M[1]) == S + L], values)


@pytest.mark.parametrize("uniform", [False, True])
def test_problem_110_within_1000_iterations(uniform):
    Q, c, A, b = nonnegative_qp(uniform).values()
    x = LALM(max_iter=1000)(f=terms.Quadratic(Q, c), g=terms.NonNegative(), A=A, b=b)
    # The KKT equations on the support, confirmed by their signs, give the exact optimum.
    free = x > 1e-7
    system = torch.cat(
        [
            torch.cat([Q[free][:, free], A[:, free].T], 1),
            torch.cat([A[:, free], A.new_zeros(50, 50)], 1),
        ]
    )
    solved = torch.linalg.solve(system, torch.cat([-c[free], b]))
    exact = torch.zeros_like(x).masked_scatter(free, solved[:-50])
    assert exact.min() >= 0 and (Q @ exact + c + A.T @ solved[-50:]).min() >= -1e-7
    assert (A @ x - b).norm() <= 1e-8 and x.min() >= 0
    close(x @ (Q @ x / 2 + c), exact @ (Q @ exact / 2 + c), 0, 1e-8)


@pytest.fixture
def chosen_solvers(monkeypatch):
    chosen, choose = [], planning.choose_solver

    def spy(*arguments, **options):
        chosen.append(choose(*arguments, **options))
        return chosen[-1]

    monkeypatch.setattr(planning, "choose_solver", spy)
    return chosen


def pair(matrix):
    return lambda x: x @ matrix.T, lambda y: y @ matrix


# The z-block of min 0.3‖y‖₁ + g(z) + h(z) subject to y = Cz, so that each needs another solver.
BLOCKS = {
    "Diagonal": lambda C, t: {"g": terms.SquaredDistance(t), "C": operators.Convolution(C[0, :3])},
    "SingularValues": lambda C, t: {"g": terms.SquaredDistance(t), "C": C},
    "Pencil": lambda C, t: {"g": terms.Quadratic(C.T @ C + torch.eye(6), t), "C": C},
    "ConjugateGradients": lambda C, t: {"g": terms.SquaredDistance(t), "C": pair(C)},
    "SemismoothNewton": lambda C, t: {
        "g": terms.GroupL2(0.2),
        "h": terms.SquaredDistance(t),
        "C": C,
    },
    "InnerLoop": lambda C, t: {"g": terms.L1(0.2), "h": terms.SquaredDistance(t), "C": pair(C)},
}


@both_modes
@pytest.mark.parametrize("solver", BLOCKS)
@pytest.mark.slow(keep_every=5)
def test_each_subproblem_solver_and_its_gradient(chosen_solvers, solver, backward):
    def solve(C, target, weight, method="exact"):
        layer = LADMM(method=method, tol=1e-11, backward=backward, subtol=1e-6)
        solution = layer.solve(f=terms.L1(weight), B=-1.0, **BLOCKS[solver](C, target))
        return *solution.x, solution.dual

    inputs = randn(4, 6) / 2, 2 * randn(2, 6), torch.tensor(0.3).double()
    exact = solve(*inputs)
    assert type(chosen_solvers[-1]).__name__ == solver
    close(exact[1], solve(*inputs, method="linearized")[1], 1e-8)
    assert_gradients_match_differences(solve, inputs, step=1e-5, rtol=2e-3)


@both_modes
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"schedule": Constant()},
        {"schedule": Accelerated(restart=20)},
        {"method": "linearized"},
        {"method": "linearized", "schedule": Accelerated()},
    ],
    ids=["default", "constant", "restart", "linearized", "remark_2_2"],
)
@pytest.mark.slow(keep_every=3)
def test_lalm_solves_and_differentiates_a_qp(options, backward):
    def solve(root, c, A, b, upper):
        f = terms.Quadratic(root @ root.T + torch.eye(6), c)
        layer = LALM(tol=1e-12, backward=backward, **options)
        return tuple(layer.solve(f=f, g=terms.Box(-1.0, upper), A=A, b=b)[:2])

    inputs = root, c, A, b, upper = (
        randn(6, 6) / 3,
        2 * randn(2, 6),
        randn(2, 6),
        randn(2) / 4,
        0.3 + rand(6),
    )
    x, dual = solve(*inputs)
    expected = qp_solution(
        root @ root.T + torch.eye(6), c[1], A, b, lower=-upper / upper, upper=upper
    )
    close(x[1], expected[0], 1e-7)
    close(dual[1], expected[1][:2], 1e-7)
    assert_gradients_match_differences(solve, inputs, step=1e-5, rtol=2e-3)


@both_modes
def test_gradients_reach_closures_and_sparse_values(backward):
    pattern = (rand(2, 5) < 0.8).nonzero().T

    def solve(scale, threshold, values, b):
        A = torch.sparse_coo_tensor(pattern, values, (2, 5), check_invariants=True)
        g = terms.Prox(lambda v, step: v - v.clamp(-step * threshold, step * threshold))
        layer = LALM(tol=1e-12, backward=backward)
        return layer(f=lambda x: (scale * x.cosh()).sum(-1), g=g, A=A, b=b)

    inputs = 1 + rand(3, 5), 0.2 + rand(5) / 4, randn(pattern.shape[1]), randn(2)
    assert solve(*inputs).shape == (3, 5)
    assert_gradients_match_differences(solve, inputs, step=1e-5, rtol=2e-3)


def test_a_few_unrolled_iterations_have_their_exact_derivative():
    def solve(X, A, b):
        layer = LALM(tol=0, max_iter=25, backward="unrolled", subtol=1e-12)
        return layer(f=terms.LeastSquares(X, X[:, 0]), g=terms.L1(0.3), A=A, b=b)

    assert_gradients_match_differences(solve, (randn(5, 6), randn(2, 6), randn(2)), rtol=1e-6)


def test_a_prox_outside_autograd_solves():
    target, A = randn(6), randn(2, 6)
    g = terms.Prox(lambda v, step: torch.tensor(array(v).clip(0)))
    expected = LALM()(f=terms.SquaredDistance(target), g=terms.NonNegative(), A=A)
    close(LALM()(f=terms.SquaredDistance(target), g=g, A=A), expected, 1e-7)


def test_optional_parts():
    X, y, A, b = randn(9, 4), randn(9), randn(2, 4), randn(2)
    close(LALM()(f=terms.LeastSquares(X, y)), torch.linalg.pinv(X) @ y, 1e-7)
    close(LALM()(f=terms.LeastSquares(X, y), A=A[:0], b=b[:0]), torch.linalg.pinv(X) @ y, 1e-7)
    empty, z = LADMM(schedule=Accelerated())(g=terms.SquaredDistance(), C=A, b=b)
    assert empty.shape == (0,)
    close(z, torch.linalg.pinv(A) @ b, 1e-7)


@both_modes
def test_infeasible_and_unbounded_problems_leave_the_batch_alone(backward):
    A = torch.tensor([[[1.0, 1.0]], [[1.0, 1.0]], [[1.0, -1.0]]]).double()
    b, c = torch.tensor([[1.0], [-1.0], [1.0]]).double(), torch.tensor([-1.0, -2.0]).double()
    A.requires_grad_(), b.requires_grad_()
    f = terms.Quadratic(torch.zeros(2, 2).double(), c)
    with pytest.warns(torchpd.ConvergenceWarning, match="infeasible.*unbounded"):
        solution = LALM(backward=backward).solve(f=f, g=terms.NonNegative(), A=A, b=b)
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]
    close(solution.x[0], [0, 1], 1e-8)
    solution.x.sum().backward()
    assert solution.x.isfinite().all() and not A.grad[1:].any()
    close(b.grad, [[1], [0], [0]], 1e-4)


def test_a_backward_solve_that_stops_early_is_reported():
    b = randn(3).requires_grad_()
    layer = LALM(backward_max_iter=1, on_failure="raise")
    x = layer(f=terms.LeastSquares(randn(9, 6), randn(9)), A=randn(3, 6), b=b)
    with pytest.raises(torchpd.SolveError, match="LALM backward"):
        x.sum().backward()


@pytest.mark.parametrize("scale", [255, 1e-3])
def test_scaling_changes_neither_accuracy_nor_effort(scale):
    X, y, A, b = randn(20, 12), randn(20), randn(4, 12), randn(4)
    plain, scaled = (
        LALM().solve(f=terms.LeastSquares(X, s * y), g=terms.L1(s), A=A, b=s * b)
        for s in (1, scale)
    )
    close(scaled.x / scale, plain.x, 1e-7)
    assert abs(scaled.iterations - plain.iterations) <= 0.3 * plain.iterations


@pytest.mark.cpu_only
def test_fixed_steps_warn_of_a_schedule_that_a_matrix_breaks():
    f, schedule = terms.Quadratic(torch.diag(torch.tensor([1.0, 50]))), Constant(beta=1, P=2.0)
    with pytest.warns(UserWarning, match="schedule does not fit"):
        LALM(tol=0, max_iter=3, schedule=schedule)(f, A=torch.ones(1, 2), b=1.0)
