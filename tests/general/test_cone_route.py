"""The cone route: its matrices against the operators, its answers against Clarabel."""

import math
import warnings

import cvxpy as cp
import pytest
import torch
from references import array, close, seeded

import torchpd
from torchpd import LADMM, Minimize, Status, operators, terms
from torchpd._general import minimize
from torchpd._general.stating import StatedSum
from torchpd._sums.conic import cone_route, route
from torchpd._sums.conic.entries import Lister
from torchpd._sums.conic.matrices import Matrix
from torchpd.operators import Convolution, Dense, FiniteDifference, Scaling, Sparse, Stack


def normal(*shape, seed=0):
    return seeded(seed + sum(shape), shape)


def pieces(objective, shape=None, ndim=None):
    return StatedSum(objective, ndim, shape).pieces


@pytest.fixture
def conic(monkeypatch):
    """`Minimize` takes the cone route whatever it costs."""

    def cheapest(stated, *_):
        found = cone_route(stated, math.inf)
        assert found is not None
        return found

    monkeypatch.setattr(minimize, "cheapest_route", cheapest)


HOLED = normal(4, 5) * (normal(4, 5, seed=1) > 0)
OPERATORS = {
    "dense": (Dense(HOLED), (5,)),
    "batched": (Dense(normal(2, 4, 5)), (5,)),
    "dense per row": (Dense(normal(2, 3, 4, 5)), (3, 5)),
    "dense that spreads": (Dense(normal(3, 4, 5)), (1, 5)),
    "sparse on rows": (Sparse(HOLED.to_sparse()), (3, 5)),
    "mask": (operators.Mask(normal(2, 1, 5).relu()), (3, 5)),
    "differences": (FiniteDifference(2, axis_weights=(1, 2)), (3, 4, 5)),
    "neumann": (FiniteDifference(3, boundary="neumann"), (2, 1, 3)),
    **{
        boundary: (Convolution(normal(2, 1, 2, 3), boundary=boundary), (3, 4, 5))
        for boundary in ("periodic", "zeros", "reflect", "valid")
    },
    "stack": (Stack([HOLED, 2.0, FiniteDifference(1)]), (3, 5)),
    "product": (FiniteDifference(1) @ Dense(normal(2, 4, 5)) @ Scaling(normal(5)), (5,)),
    "dense product": (Dense(normal(30, 20)) @ Dense(normal(20, 25)), (25,)),
    "sum": (Dense(normal(5, 5)) - 2 * Convolution(normal(3)), (5,)),
    "transposed": (FiniteDifference(2).T @ Scaling(normal(2, 1, 5)), (2, 4, 5)),
    "transposed valid": (Convolution(normal(3), boundary="valid").T, (4,)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_entries_are_the_operator(name):
    operator, shape = OPERATORS[name]
    x = normal(2, *shape)
    like, expected = x.new_zeros(()), operator(x)
    matrix, result = Lister(like, lambda *_: None, like)(operator, shape)
    assert result == expected.shape[1:]
    found = (matrix.dense(like) @ x.flatten(1).unsqueeze(-1)).squeeze(-1)
    torch.testing.assert_close(found, expected.flatten(1))


def test_zeros_of_a_dense_matrix_are_no_entries():
    assert len(Matrix.of_dense(HOLED).rows) == HOLED.count_nonzero() < HOLED.numel()


# Each term as a function of a positive parameter of shape (2, 1), and the same for CVXPY.
LABELS = normal(6).sign()
ROOT = normal(3, 3)
TERMS = {
    "distance": (
        lambda w: terms.SquaredDistance(0.3, weight=w),
        lambda u, w: cp.multiply(w / 2, (u - 0.3) ** 2),
    ),
    "quadratic": (
        lambda w: terms.Quadratic(w[..., None] * (ROOT @ ROOT.T), ROOT[0]),
        lambda u, w: sum(
            w[i, 0] / 2 * cp.sum_squares(u[i] @ ROOT.numpy(force=True))
            + u[i] @ ROOT[0].numpy(force=True)
            for i in range(2)
        ),
    ),
    "l1": (terms.L1, lambda u, w: cp.multiply(w, cp.abs(u))),
    "hinge": (terms.Hinge, lambda u, w: cp.multiply(w, cp.pos(u))),
    "elastic": (
        lambda w: terms.ElasticNet(w, 0.5),
        lambda u, w: cp.multiply(w, cp.abs(u)) + u**2 / 4,
    ),
    "huber": (
        lambda w: 2 * terms.Huber(1.0, torch.zeros(2, 3), delta=w),
        lambda u, w: sum(cp.sum(cp.huber(u[i], w[i, 0])) for i in range(2)),
    ),
    "groups": (terms.GroupL2, lambda u, w: w[:, 0] @ cp.norm(u, axis=1)),
    "columns": (lambda w: terms.GroupL2(w[0], dim=-2), lambda u, w: w[0, 0] * cp.norm(u, axis=0)),
    "nuclear": (lambda w: terms.NuclearNorm(w[0]), lambda u, w: w[0, 0] * cp.normNuc(u)),
    "entropy": (terms.NegativeEntropy, lambda u, w: -cp.multiply(w, cp.entr(u))),
    "log": (terms.NegativeLog, lambda u, w: -cp.multiply(w, cp.log(u))),
    "poisson": (lambda w: 2 * terms.Poisson(w), lambda u, w: 2 * (u - cp.multiply(w, cp.log(u)))),
    "logistic": (
        lambda w: w[0, 0] * terms.Logistic(1.0, LABELS.view(2, 3)),
        lambda u, w: w[0, 0] * cp.logistic(-cp.multiply(LABELS.view(2, 3).numpy(force=True), u)),
    ),
    "box": (lambda w: terms.Box(-w, 0.2), lambda u, w: [u >= -w, u <= 0.2]),
    "equal": (terms.Equal, lambda u, w: [u == w]),
    "simplex": (terms.Simplex, lambda u, w: [u >= 0, cp.sum(u, axis=1) == w[:, 0]]),
    "ball": (
        lambda w: terms.L2Ball(w, center=0.1),
        lambda u, w: [cp.norm(u - 0.1, axis=1) <= w[:, 0]],
    ),
    "cone": (
        lambda w: terms.SecondOrderCone(),
        lambda u, w: [cp.norm(u[:, 1:], axis=1) <= u[:, 0]],
    ),
}
WEIGHT = torch.tensor([[0.4], [0.7]], dtype=torch.float64)


def clarabel(x, target, part):
    distance = cp.sum_squares(x - target.detach().numpy(force=True)) / 2
    cost, constraints = (0, part) if isinstance(part, list) else (cp.sum(part), [])
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        cp.Problem(cp.Minimize(distance + cost), constraints).solve(cp.CLARABEL, **tolerances)
    return torch.tensor(x.value)


def assert_derivative(function, inputs, one_sided=False):
    """Along a direction, against differences."""
    inputs = [t.clone().requires_grad_() for t in inputs]
    moves = [normal(*t.shape, seed=3) for t in inputs]
    moves = [move.abs() for move in moves] if one_sided else moves

    def loss(step):
        results = function(*(t + step * move for t, move in zip(inputs, moves, strict=True)))
        return sum((part * normal(*part.shape, seed=5)).sum() for part in results)

    gradients = torch.autograd.grad(loss(0), inputs, allow_unused=True, materialize_grads=True)
    found = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
    with torch.no_grad():
        step = 1e-5
        expected = (loss(step) - loss(0 if one_sided else -step)) / step / (2 - one_sided)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_each_term_matches_clarabel_and_differences(conic, name, mapped):
    ours, theirs = TERMS[name]
    A = normal(3, 4) * torch.tensor([1, 1, 0, 1]) if mapped else torch.eye(3, dtype=torch.float64)
    target = normal(2, A.shape[1])

    def solve(target, weight, A):
        term = ours(weight) @ Dense(A) if mapped else ours(weight)
        found = Minimize(ndim=2).solve(terms.SquaredDistance(target) + term)
        assert found.converged.all()
        return found.x, found.dual[1]

    (x, dual), variable = solve(target, WEIGHT, A), cp.Variable(target.shape)
    expected = clarabel(
        variable, target, theirs(variable @ A.numpy(force=True).T, WEIGHT.numpy(force=True))
    )
    torch.testing.assert_close(x, expected, rtol=0, atol=3e-5)
    torch.testing.assert_close(dual @ A, x - target, rtol=0, atol=1e-7)
    assert_derivative(solve, [target, WEIGHT, A])


@pytest.mark.parametrize(
    "name", ["l1", "hinge", "elastic", "huber", "groups", "nuclear", "entropy", "log", "logistic"]
)
def test_weights_of_zero_have_their_one_sided_derivative(conic, name):
    target = normal(2, 3).abs() + 0.5 if name in ("entropy", "log") else normal(2, 3)

    def solve(weight):
        return [Minimize(ndim=2)(terms.SquaredDistance(target) + TERMS[name][0](weight))]

    weight = WEIGHT * torch.tensor([[0], [1]])
    expected = target[0] / (1.5 if name == "elastic" else 1)
    torch.testing.assert_close(solve(weight)[0][0], expected)
    assert_derivative(solve, [weight], one_sided=True)


@pytest.mark.parametrize(
    "term", [terms.L2Ball(100.0), terms.SecondOrderCone(), terms.Semidefinite()], ids=repr
)
def test_an_idle_constraint_leaves_the_target_alone(conic, term):
    target = torch.tensor([[3.0, 1.0], [1.0, 0.5]], dtype=torch.float64)
    torch.testing.assert_close(Minimize()(terms.SquaredDistance(target) + term), target)


def test_only_the_symmetric_part_of_a_quadratic_counts():
    Q, c = torch.tensor([[1.0, -5.0], [5.0, 1.0]]), torch.tensor([1.0, 2.0])
    torch.testing.assert_close(Minimize()(terms.Quadratic(Q, c)), -c)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        Minimize()(terms.Quadratic(Q.abs(), c))


def test_a_symmetric_variable_has_one_triangle_and_no_rows_for_the_other():
    objective = terms.SquaredDistance(normal(4, 4)) + terms.Semidefinite()
    assert "10 variables and 10 rows" in cone_route(pieces(objective), math.inf).summary


def test_a_logarithm_of_weight_zero_keeps_its_domain(conic):
    x = Minimize()(
        terms.SquaredDistance(-1.0) + terms.NegativeLog(torch.tensor([0.0, 2.0]).double()), 2
    )
    torch.testing.assert_close(x, torch.tensor([0.0, 1.0]).double())


@pytest.mark.parametrize("factor", [1.0, -2.0, normal(4, 4).abs() + 0.5])
def test_semidefinite_means_symmetric_too(conic, factor):
    def solve(target):
        found = Minimize().solve(
            terms.SquaredDistance(target) + terms.Semidefinite() @ Scaling(factor)
        )
        return found.x, found.dual[1]

    target, variable = normal(4, 4), cp.Variable((4, 4))
    (x, dual), u = solve(target), cp.multiply(torch.as_tensor(factor).numpy(force=True), variable)
    torch.testing.assert_close(x, clarabel(variable, target, [u >> 0, u == u.T]), rtol=0, atol=3e-5)
    torch.testing.assert_close(factor * dual, x - target, rtol=0, atol=1e-7)
    assert_derivative(solve, [target])


@pytest.mark.parametrize("rows", [3, 40])
def test_least_squares_tall_or_wide_with_two_variables(rows):
    def solve(M, B, b):
        parts = terms.L1(0.3), terms.ElasticNet(0.1, 1.0), terms.LeastSquares(M, normal(2, rows))
        found = LADMM().solve(*parts, B=B, C=normal(3, 12), b=b)
        return *found.x, found.dual

    inputs = normal(rows, 12), normal(3, 4), normal(2, 3)
    (M, B, b), y, z = (t.numpy(force=True) for t in inputs), cp.Variable(4), cp.Variable(12)
    cost = 0.3 * cp.norm1(y) + 0.1 * cp.norm1(z) + cp.sum_squares(z) / 2
    cost += cp.sum_squares(M @ z - normal(2, rows)[1].numpy(force=True)) / 2
    cp.Problem(cp.Minimize(cost), [B @ y + normal(3, 12).numpy(force=True) @ z == b[1]]).solve(
        cp.CLARABEL
    )
    torch.testing.assert_close(solve(*inputs)[1][1], torch.tensor(z.value), rtol=0, atol=1e-5)
    assert_derivative(solve, inputs)


@pytest.mark.parametrize("name", ["l1", "hinge"])
def test_a_trend_filter_goes_by_its_dual(conic, name):
    bends = torch.eye(9, dtype=torch.float64).diff(n=2, dim=0).to_sparse()

    def objective(target, weight, trust, values):
        D = torch.sparse_coo_tensor(bends.indices(), values, bends.shape, check_invariants=True)
        return TERMS[name][0](weight).shifted(0.1) @ Sparse(D) + terms.SquaredDistance(
            target, weight=trust
        )

    def solve(*inputs):
        found = Minimize().solve(objective(*inputs))
        return found.x, *found.dual

    inputs = normal(2, 9), WEIGHT, normal(9).abs() + 0.5, bends.values()
    assert "7 variables and 0 rows" in Minimize().explain(objective(*inputs))
    primal = Minimize().solve(objective(*inputs) + terms.Box())
    torch.testing.assert_close(solve(*inputs), (primal.x, *primal.dual[:2]))
    assert_derivative(solve, inputs)


def test_a_kernel_gets_its_gradient_at_zeros_too(conic):
    def solve(kernel):
        blur = terms.SquaredDistance(normal(2, 5, 6)) @ Convolution(kernel, boundary="reflect")
        return [Minimize()(blur + terms.SquaredDistance() + terms.L1(0.1) @ FiniteDifference())]

    assert_derivative(solve, [normal(3, 3) * torch.eye(3)])


def test_shared_matrices_stay_shared_under_batched_data():
    A, weights = Dense(normal(6, 4)), normal(7, 6).abs()
    objective = terms.SquaredDistance(normal(7, 6)) @ A + terms.L1(weights) @ A
    objective += terms.Logistic(A, normal(7, 6).sign())
    data = cone_route(pieces(objective), math.inf).solve.args[2].data
    assert data.Q.shape[0] == data.G.shape[0] == 1 and data.c.shape[0] == 7


def test_declines_foreign_parts_and_what_exceeds_the_budget():
    distance = terms.SquaredDistance(normal(5))
    assert cone_route(pieces(distance + terms.Prox(lambda v, step: v)), math.inf) is None
    learned, per_problem = normal(5).requires_grad_(), normal(3, 5)
    for factors, target in ((learned, normal(5)), (per_problem, per_problem)):
        scaling = operators.Function(factors.mul, factors.mul, input_ndim=1)
        assert cone_route(pieces(terms.SquaredDistance(target) @ scaling), math.inf) is None
    cost = cone_route(pieces(distance), math.inf).cost
    assert cone_route(pieces(distance), 2 * cost) and not cone_route(pieces(distance), cost / 2)


def test_a_small_function_is_written_out():
    target = normal(4, 6, 6)
    A = operators.Function(
        lambda X: X.diagonal(dim1=-2, dim2=-1), torch.diag_embed, input_ndim=2, output_ndim=1
    )
    objective = terms.SquaredDistance(target) + terms.Semidefinite() + terms.Equal(1.0) @ A
    assert "cone program" in Minimize().explain(objective)
    X = cp.Variable((6, 6), PSD=True)
    nearest = cp.Problem(cp.Minimize(cp.sum_squares(X - array(target[1]))), [cp.diag(X) == 1])
    nearest.solve(cp.SCS, eps=1e-10)
    close(Minimize()(objective)[1], X.value, 1e-5)


def test_failures_are_per_problem_and_in_the_layers_words(conic):
    totals = torch.tensor([[1.0], [5.0], [math.nan]], dtype=torch.float64)
    objective = terms.Box(0.0, 1.0) + terms.Equal(totals) @ Dense(torch.ones(1, 3).double())
    with pytest.warns(torchpd.ConvergenceWarning, match="Minimize: .*infeasible"):
        found = Minimize().solve(objective + terms.SquaredDistance())
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE]
    total = totals[0].requires_grad_()
    x = Minimize()(terms.Box(0.0, 1.0) + terms.Equal(total) @ Dense(torch.ones(1, 3).double()))
    with pytest.warns(torchpd.ConvergenceWarning, match="not unique.*SquaredDistance"):
        x[0].backward()


@pytest.mark.parametrize("name", ["tol", "backward_tol"])
def test_a_tighter_tolerance_is_never_solved_more_loosely(name, conic, monkeypatch):
    used, solve = [], route.cone_op

    def noting(data, start, settings, *rest):
        used.append(getattr(settings, name))
        return solve(data, start, settings, *rest)

    monkeypatch.setattr(route, "cone_op", noting)
    asked = [1e-2, 1e-3, 9e-4, 1e-4, 1e-5, 9e-6, 1e-6, 1e-7]
    for value in asked:
        Minimize(**{name: value})(terms.SquaredDistance(normal(4).float()) + terms.L1())
    assert used == sorted(used, reverse=True)
    assert all(given <= value for given, value in zip(used, asked, strict=True))


@pytest.mark.parametrize(("side", "unused"), [(96, "route.cone_program_cost"), (40, None)])
@pytest.mark.cpu_only
def test_a_factor_that_costs_too_much_is_never_made(side, unused, monkeypatch):
    monkeypatch.delattr("qdldl.Solver")
    if unused:  # not even ordered
        monkeypatch.delattr(f"torchpd._sums.conic.{unused}")
    else:
        monkeypatch.setattr(route, "_fill", lambda stated: 0.0)
    fit = terms.SquaredDistance(normal(8, side, side)) @ Convolution(torch.ones(7, 7))
    edges = terms.GroupL2(dim=-3) @ FiniteDifference()
    assert "matrix-free" in Minimize().explain(fit + edges + terms.L1() + terms.Box(0, 1))


def test_many_terms_keep_the_route_of_few():
    objective = terms.SquaredDistance(normal(5)) + sum(terms.L1(1e-4) for _ in range(1201))
    assert "interior-point" in Minimize().explain(objective)
