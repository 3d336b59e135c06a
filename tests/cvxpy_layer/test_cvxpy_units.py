"""CVXPY models whose data is far from 1, against closed forms."""

import math
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from references import seeded
from versions import builds_models

import torchpd
from torchpd import CvxpyLayer, Status

pytestmark = [builds_models, pytest.mark.filterwarnings("error::torchpd.ConvergenceWarning")]
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def near(found, expected, tol=1e-4):
    expected = torch.as_tensor(expected, dtype=torch.float64).expand(found.shape)
    torch.testing.assert_close(found.detach().double(), expected, rtol=0, atol=tol)


def capped(budget, **options):
    x, p = cp.Variable(2), cp.Parameter(2)
    constraints = [cp.sum(x) == budget, x >= 0, cp.sum_squares(x) <= 0.58 * budget**2]
    return CvxpyLayer(cp.Problem(cp.Maximize(p @ x), constraints), [p], [x], **options)


def logarithmic(budget, **options):
    x, p = cp.Variable(3), cp.Parameter(3, nonneg=True)
    problem = cp.Problem(cp.Maximize(p @ cp.log(x)), [cp.sum(x) == budget])
    return CvxpyLayer(problem, [p], [x], **options)


@dtypes
@pytest.mark.parametrize("budget", [1e-6, 1e-3, 1.0, 1e2, 1e3, 1e5, 1e9])
def test_a_cap_on_squares_holds_at_any_budget(budget, dtype):
    found = capped(budget).solve(torch.tensor([2.0, 1.0], dtype=dtype))
    near(found.x[0] / budget, [0.7, 0.3])
    near(found.objective / budget, 1.7)
    assert found.iterations < 150


@dtypes
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("budget", [1e-6, 1e-4, 1e4, 1e9])
@pytest.mark.slow(keep_every=3)
def test_logarithmic_utility_has_its_gradient_at_any_budget(budget, backend, dtype):
    p = torch.tensor([0.2, 0.3, 0.5], dtype=dtype, requires_grad=True)
    (x,) = logarithmic(budget, backend=backend)(p)
    near(x / budget, p.detach())
    near(torch.autograd.grad(x[0] / budget, p)[0], [0.8, -0.2, -0.2])


@pytest.mark.parametrize("budget", [1e-4, 1e6])
def test_transforms_have_the_derivatives_of_any_budget(budget):
    p, layer = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64), logarithmic(budget)

    def share(p):
        return layer(p)[0][0] / budget

    for transform in (torch.func.jacrev, torch.func.jacfwd):
        near(transform(share)(p), [0.8, -0.2, -0.2])
    near(torch.func.hessian(share)(p), torch.func.hessian(lambda p: p[0] / p.sum())(p))


@dtypes
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_trace_of_an_inverse(unit, dtype):
    m, q = cp.Variable(4), cp.Parameter(4, nonneg=True)
    cost = cp.tr_inv(cp.diag(cp.multiply(q, m)))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum(m) == 1, m >= 0]), [q], [m])
    value = torch.tensor([0.001, 0.004, 0.025, 0.1], dtype=dtype, requires_grad=True)
    shares, (found,) = value.rsqrt() / value.rsqrt().sum(), layer(unit * value)
    near(found, shares.detach())
    gradient, expected = (torch.autograd.grad(t[0], value)[0] for t in (found, shares))
    near(gradient, expected, 0.05)
    near(gradient[0], -123.46, 0.05)


@dtypes
@pytest.mark.parametrize("width", [1e-6, 1e-4, 1e5])
def test_the_largest_ellipsoid_in_a_box(width, dtype):
    B, d, b = cp.Variable((2, 2), PSD=True), cp.Variable(2), cp.Parameter(4)
    sides = np.vstack([np.eye(2), -np.eye(2)])
    constraints = [cp.norm(B @ a) + a @ d <= b[i] for i, a in enumerate(sides)]
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.log_det(B)), constraints), [b], [B])
    value = (width * torch.tensor([1.0, 2, 1, 2], dtype=dtype)).requires_grad_()
    (found,) = layer(value)
    near(found / width, [[1, 0], [0, 2]])
    near(torch.autograd.grad(found.trace(), value)[0], 0.5)


@dtypes
@pytest.mark.slow(keep_every=2)
def test_the_minima_of_polynomials_by_sums_of_squares(dtype):
    roots = np.random.default_rng(0).uniform(-20, 20, (32, 6))
    values = torch.tensor(np.stack([np.poly(own)[::-1] for own in roots])).to(dtype)
    gram, least, p = cp.Variable((4, 4), PSD=True), cp.Variable(), cp.Parameter(7)
    sums = [sum(gram[i, k - i] for i in range(4) if 0 <= k - i < 4) for k in range(7)]
    constraints = [sums[k] == p[k] - least * (k == 0) for k in range(7)]
    layer = CvxpyLayer(cp.Problem(cp.Maximize(least), constraints), [p], [least])
    (found,) = layer(values.requires_grad_())
    (gradients,) = torch.autograd.grad(found.sum(), values)
    for own, minimum, gradient in zip(values.detach().double(), found, gradients, strict=True):
        polynomial = np.polynomial.Polynomial(own.cpu())
        place = min(polynomial.deriv().roots().real, key=polynomial)
        near(minimum / polynomial(place), 1)
        near(gradient / torch.tensor(place ** np.arange(7)), 1, 1e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("value", [[1.0, 1, 1], [0.0, 0, 0], [-300.0, -300, -300]])
def test_the_square_of_a_norm_has_no_kink_at_zero(value, backend):
    x, c = cp.Variable(3), cp.Parameter(3)
    cost = cp.norm(x - c) ** 2 + cp.norm(cp.diff(x)) ** 2
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [c], [x], backend=backend)
    jacobian = torch.autograd.functional.jacobian(lambda c: layer(c)[0], torch.tensor(value))
    near(jacobian, torch.tensor([[5, 2, 1], [2, 4, 2], [1, 2, 5]]) / 8, 1e-3)


def test_a_true_kink_of_a_cone_still_warns():
    x, c = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [cp.norm(x) <= 5]), [c], [x])
    (found,) = layer(torch.tensor([3.0, 4.0], dtype=torch.float64, requires_grad=True))
    with pytest.warns(torchpd.ConvergenceWarning, match="kink"):
        found[0].backward()


@dtypes
def test_outputs_lie_in_the_domains_of_their_atoms(dtype):
    x, p = cp.Variable(6), cp.Parameter(6)
    logits = 40 * seeded(0, (64, 6), dtype=dtype)
    entropy = cp.sum(cp.entr(x))
    layer = CvxpyLayer(cp.Problem(cp.Maximize(p @ x + entropy), [cp.sum(x) == 1]), [p], [x])
    (found,) = layer(logits)
    near(found, logits.softmax(-1))
    assert found.log().isfinite().all()
    problem = cp.Problem(cp.Maximize(p @ x + entropy + cp.sum(cp.entr(1 - x))))
    (found,) = CvxpyLayer(problem, [p], [x])(logits)
    near(found, logits.sigmoid())
    assert found.logit().isfinite().all()


@pytest.mark.parametrize("budget", [1e-6, 1.0, 1e9])
def test_certificates_do_not_depend_on_units(budget):
    x, cap = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(x[0]), [cp.sum(x) == budget, cp.sum_squares(x) <= cap])
    layer = CvxpyLayer(problem, [cap], [x], on_failure="ignore")
    found = layer.solve(torch.tensor([0.49, 0.51]) * budget**2)
    assert found.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]
    near(found.x[0][1, 0] / budget, 0.5 + math.sqrt(0.005))


def test_a_limit_on_iterations_holds_for_all_attempts_together():
    for limit in (3, 20, 40):
        layer = capped(1e3, max_iter=limit, on_failure="ignore")
        found = layer.solve(torch.tensor([2.0, 1.0]))
        assert found.iterations <= limit
        if found.converged:
            near(found.x[0] / 1e3, [0.7, 0.3])


@pytest.mark.slow
def test_unrolled_iterations_are_right_or_say_so():
    p = torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (x,) = logarithmic(1e-6, backward="unrolled", tol=1e-6, max_iter=1500)(p)
    if not caught:
        near(x * 1e6, p.detach(), 1e-3)
        near(torch.autograd.grad(x[0] * 1e6, p)[0], [0.8, -0.2, -0.2], 1e-2)


def test_a_batch_in_chunks_has_the_same_answers(monkeypatch):
    p = seeded(0, (5, 4, 3), torch.rand, torch.float32).add(0.1).requires_grad_()
    monkeypatch.setattr("torchpd._qp.cones.solver._CHUNK", 1)
    shares, (x,) = p / p.sum(-1, keepdim=True), logarithmic(1e5)(p)
    near(x / 1e5, shares.detach())
    near(*(torch.autograd.grad(t[..., 0].sum(), p)[0] for t in (x / 1e5, shares)))


@pytest.mark.parametrize("share", [0.005, 0.03])
def test_a_kink_that_barely_moves_the_output_still_warns(share):
    x, c, radius = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [cp.norm(x) <= radius])
    values = torch.tensor([share, math.sqrt(1 - share**2), 1], dtype=torch.float64)
    (found,) = CvxpyLayer(problem, [c, radius], [x])(values.requires_grad_()[:2], values[2])
    with pytest.warns(torchpd.ConvergenceWarning, match="kink"):
        found[0].backward()


def test_convexity_is_judged_in_the_given_units():
    x, p = cp.Variable(2), cp.Parameter(2)
    cost = cp.quad_form(x, cp.psd_wrap(np.diag([1, -1e-10]))) - p @ x
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum_squares(x) <= 1e10]), [p], [x])
    (found,) = layer(torch.tensor([1, 1e-3], dtype=torch.float64))
    near(found / torch.tensor([1, 1e5]), [0.5, 1])


def test_no_problem_spends_the_iterations_of_its_neighbours():
    x, p, budget, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(p @ x), [cp.sum(x) == budget, cp.sum_squares(x) <= cap])
    layer = CvxpyLayer(problem, [p, budget, cap], [x], max_iter=53, on_failure="ignore")
    prices, budgets = torch.tensor([2.0, 1.0]), torch.tensor([3e3, 1e-2, 1e-3, 1e5])
    together = layer.solve(prices, budgets, 0.58 * budgets**2)
    alone = [layer.solve(prices, own, 0.58 * own**2) for own in budgets]
    assert together.status.tolist() == [found.status for found in alone]
    assert together.iterations.tolist() == [found.iterations for found in alone]


@dtypes
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("noise", [0, 0.01, 1, 100])
def test_a_good_fit_in_dollars_beside_an_idle_cone(noise, backend, dtype):
    rng = np.random.default_rng(2)
    A = np.c_[np.ones(20), rng.uniform(800, 3000, 20), rng.uniform(2e3, 2e4, 20)]
    x, b = cp.Variable(3), cp.Parameter(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [cp.norm(x) <= 1e6])
    prices = torch.tensor(A @ [5e4, 150, 3] + noise * np.cos(np.arange(20)), dtype=dtype)
    (found,) = CvxpyLayer(problem, [b], [x], backend=backend)(prices.requires_grad_())
    near(1e4 * torch.autograd.grad(found[1], prices)[0], 1e4 * np.linalg.pinv(A)[1], 1e-3)


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("in_a_ball", [False, True])
@pytest.mark.parametrize("parts", [[cp.abs], [cp.pos, cp.neg]])
def test_squares_hide_the_kinks_of_an_exact_fit(parts, in_a_ball, noise):
    A, x, b = np.random.default_rng(1).normal(size=(8, 3)), cp.Variable(3), cp.Parameter(8)
    cost = sum(cp.sum_squares(part(A @ x - b)) for part in parts)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 9] * in_a_ball), [b], [x])
    value = torch.tensor(A @ [1, 2, 3] + noise * np.cos(np.arange(8)), requires_grad=True)
    near(torch.autograd.grad(layer(value)[0].sum(), value)[0], np.linalg.pinv(A).sum(0))


@pytest.mark.parametrize("in_a_ball", [False, True])
@pytest.mark.parametrize("jacobian", [torch.func.jacfwd, torch.func.jacrev])
def test_transforms_cross_the_ties_of_inequalities(jacobian, in_a_ball):
    x, c = cp.Variable(3), cp.Parameter(3)
    cost = cp.sum_squares(x - c) + cp.sum(cp.square(cp.abs(cp.diff(x))))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 9] * in_a_ball), [c], [x])
    found = jacobian(lambda c: layer(c)[0])(torch.ones(3, dtype=torch.float64))
    near(found, torch.tensor([[5, 2, 1], [2, 4, 2], [1, 2, 5]]) / 8)


@pytest.mark.parametrize("in_a_ball", [False, True])
@pytest.mark.parametrize("multiplies", [False, True])
def test_forward_mode_by_a_parameter_inside_a_tie(multiplies, in_a_ball):
    x, d = cp.Variable(3), cp.Parameter(3)
    misfit = cp.multiply(d, x) - 1 if multiplies else x - d
    cost = cp.sum_squares(x - 1) + 3 * cp.sum(cp.square(cp.abs(misfit)))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 9] * in_a_ball), [d], [x])
    found = torch.func.jacfwd(lambda d: layer(d)[0])(torch.ones(3, dtype=torch.float64))
    near(found, (-0.75 if multiplies else 0.75) * torch.eye(3), 1e-3)


def test_both_modes_give_a_generalized_derivative_at_a_kink():
    x, d = cp.Variable(3), cp.Parameter(3)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - d)), [cp.diff(x) >= 0]), [d], [x])
    ones = torch.ones(3, dtype=torch.float64)
    # An end pools with all entries on one side. The middle pools with one neighbour on each.
    rows = torch.tensor([[1 / 3] * 3, [1 / 4, 1 / 2, 1 / 4], [1 / 3] * 3])
    near(torch.func.jacrev(lambda d: layer(d)[0])(ones), rows)
    near(torch.func.jacfwd(lambda d: layer(d)[0])(ones), rows.T)


def test_forward_mode_warns_where_one_tangent_meets_a_kink_and_a_smooth_tie():
    x, d = cp.Variable(3), cp.Parameter()
    cost = cp.square(x[0] - d) + cp.sum_squares(x[1:]) + cp.square(cp.abs(x[2] - d))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [x[0] <= x[1]]), [d], [x])
    with pytest.warns(torchpd.ConvergenceWarning, match="kink"):
        found = torch.func.jacfwd(lambda d: layer(d)[0])(torch.zeros((), dtype=torch.float64))
    near(found[2], 0.5, 1e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("seed", range(4))
def test_tiny_slopes_are_not_taken_for_rounding(seed, backend):
    rng = np.random.default_rng(seed)
    x, A, b = cp.Variable(4), cp.Parameter((8, 4)), cp.Parameter(8)
    weight = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - b) + weight * cp.norm1(x)))
    A.value, b.value, weight.value = rng.normal(size=(8, 4)), rng.normal(size=8), 0.3 * (seed + 1)
    problem.solve(cp.SCS, eps=1e-10)
    values = 1e-12 * A.value, 1e-6 * b.value, 1e-12 * np.array(weight.value)
    layer = CvxpyLayer(problem, [A, b, weight], [x], backend=backend)
    near(layer(*map(torch.tensor, values))[0] / 1e6, x.value)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("condition", [1e8, 1e10])
def test_an_idle_cone_hides_no_flat_direction(condition, backend):
    rng = np.random.default_rng(1)
    basis, expected = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=4)
    Q = basis * np.geomspace(1, 1 / condition, 4) @ basis.T
    x, c = cp.Variable(4), cp.Parameter(4)
    cost = cp.quad_form(x, cp.psd_wrap((Q + Q.T) / 2)) / 2 + c @ x
    problem = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 30])
    layer = CvxpyLayer(problem, [c], [x], backend=backend, on_failure="ignore", max_iter=300)
    found = layer.solve(torch.tensor(-Q @ expected))
    if backend == "auto" or found.converged:
        assert found.converged
        near(found.x[0], expected, 1e-3)


@pytest.mark.parametrize("budget", [1e-6, 1.0, 1e5, 1e9])
def test_a_layer_stored_without_rotated_cones_is_right_or_warns(budget):
    """Pickled by release 0.3.0: the model of `capped`, with budget and cap as parameters."""
    layer = torch.load(Path(__file__).parents[1] / "fixtures/0.3.0/capped.pt", weights_only=False)
    values = [torch.tensor(value) for value in ([2.0, 1.0], budget, 0.58 * budget**2)]
    if budget == 1:
        near(layer(*values)[0], [0.7, 0.3])
    else:
        with pytest.warns(torchpd.ConvergenceWarning, match="build the layer again"):
            layer(*values)


@dtypes
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_feasible_point_is_its_own_nearest(unit, dtype):
    x, p = cp.Variable(3), cp.Parameter(3)
    points = unit * seeded(0, (20, 3), torch.rand, dtype)
    points[0] = 0
    for constraints in ([], [cp.norm(x) <= 2 * unit], [cp.abs(x) <= unit]):
        layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.norm(x - p)), constraints), [p], [x])
        (found,) = layer(points.requires_grad_())
        near(found / unit, points.detach() / unit)
        near(torch.autograd.grad(found.sum(), points)[0], 1)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.slow(keep_every=2)
def test_an_optimal_design_grows_with_its_budget(backend):
    t = np.linspace(0, 1, 8) ** 1.1
    V, x, budget = np.stack([t**0, t, t**2]), cp.Variable(8, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.log_det(V @ cp.diag(x) @ V.T)), [(1 + t) @ x <= budget])
    budgets = torch.logspace(-4, 6, 11, dtype=torch.float64, requires_grad=True)
    total = CvxpyLayer(problem, [budget], [x], backend=backend)(budgets)[0].sum(-1)
    near(torch.autograd.grad(total.sum(), budgets)[0], (total / budgets).detach())
