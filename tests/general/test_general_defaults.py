"""LALM and LADMM at their defaults: the penalty, the stop, and what a failed run returns."""

import cvxpy as cp
import pytest
import skimage.data
import torch
from references import array, assert_gradients_match_differences, close, minimize, rand, randn

import torchpd
from benchmarks.penalties import best_constant, first_near, traced
from benchmarks.problem_family import FAMILY, Case, D, Draw, huber, tgv
from torchpd import LADMM, LALM, Status, terms
from torchpd.schedules import Constant

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def photo(size, noise=0.1):
    crop = torch.tensor(skimage.data.camera()[100 : 100 + size, 200 : 200 + size] / 255)
    return crop.float() + noise * torch.randn(size, size)


def denoising(f, y):
    return Case(LADMM, {"f": f, "g": terms.SquaredDistance(y), "B": -1, "C": D}, y.shape)


def l1_fit(size):
    lost = torch.rand(size, size)
    z = torch.where(lost < 0.2, (lost < 0.1).float(), photo(size, 0))
    parts = {"f": terms.GroupL2(0.6, dim=-3), "g": terms.L1(), "B": -1, "C": D, "b": -D(z)}
    return Case(LADMM, parts, z.shape)


def assert_stops_in_time(case, expected):
    found, errors = traced(case, expected)
    assert (case.x(found) - expected).abs().max() <= 1e-3 * (expected.max() - expected.min())
    assert found.iterations <= 5 * first_near(errors)
    return int(found.iterations)


def test_huber_tv():
    y = photo(128)
    x = y.double()
    for _ in range(1200):  # gradient descent; the curvature lies between 1 and 81
        x = x - (x - y + D.adjoint((10 * D(x)).clamp(-0.1, 0.1))) / 41.5
    assert assert_stops_in_time(denoising(huber(0.1, 0.01), y), x) <= 150


def test_isotropic_tv():
    y = photo(128)
    exact = torchpd.TVDenoise(0.08, isotropic=True, boundary="neumann", tol=1e-9)(y.double())
    assert assert_stops_in_time(denoising(terms.GroupL2(0.08, dim=-3), y), exact) <= 1000


@pytest.mark.parametrize("make", [l1_fit, lambda size: tgv(photo(size), 0.08)], ids=["l1", "tgv"])
def test_problems_without_curvature(make):
    case = make(32)
    assert_stops_in_time(case, case.reference())


@pytest.mark.parametrize(
    ("name", "seed", "scale", "dtype"),
    [
        ("huber tv", 0, 1e3, torch.float32),
        ("tv in a box", 1, 1e-3, torch.float32),
        ("wide lasso", 2, 1e3, torch.float64),
        ("huber regression", 3, 1e-3, torch.float32),
        ("support vectors", 4, 1.0, torch.float32),
        ("condensed control", 5, 1e-3, torch.float64),
        ("predictive control", 6, 1e3, torch.float32),
    ],
)
@pytest.mark.slow(keep_every=3)
def test_the_default_penalty_is_nearly_the_best_constant(name, seed, scale, dtype):
    case = FAMILY[name](Draw(seed, scale, dtype, size=12))
    count = assert_stops_in_time(case, case.reference())
    assert count <= 3 * best_constant(case, count // 3 + 1)


def risk_parity():
    factors = torch.randn(60, 2)
    return 1e-4 * (factors @ factors.T + 0.03 * torch.eye(60)), torch.full((60,), 1 / 60)


@pytest.mark.parametrize("options", [{}, {"schedule": Constant()}, {"backward": "unrolled"}])
def test_linear_parts_that_cancel_hide_no_error(options):
    S, budget = risk_parity()
    parts = terms.Quadratic(S, -torch.ones(60)), terms.Poisson(budget)
    x = LALM(**options)(*parts).double()
    close(x * (S.double() @ x), budget, 0, 1e-3)


def test_a_warm_start_follows_a_small_change():
    S, budget = risk_parity()
    first = LALM().solve(terms.Quadratic(S, -torch.ones(60)), terms.Poisson(budget))
    budget = budget * (1 + 0.02 * torch.rand(60))
    parts = terms.Quadratic(S, -torch.ones(60)), terms.Poisson(budget)
    x = LALM().solve(*parts, warm_start=first).x.double()
    close(x * (S.double() @ x), budget, 0, 1e-3)


@pytest.mark.parametrize("place", [1, -1])
def test_risk_parity_by_its_logarithm(place):
    S, budget = risk_parity()
    budget[0] = 0
    x = LALM()(*[terms.Quadratic(S), terms.NegativeLog(budget)][::place]).double()
    close(x * (S.double() @ x), budget, 1e-5)


def test_the_logarithm_and_its_gradient():
    def solve(weight, A):
        return LALM(tol=1e-11)(g=terms.NegativeLog(weight), A=A, b=A.sum(-1))

    weight, A, x = 0.5 + rand(5), rand(2, 5), cp.Variable(5)
    minimize(-array(weight) @ cp.log(x), [array(A) @ x == array(A.sum(-1))])
    close(solve(weight, A), x.value, 1e-5)
    close(terms.NegativeLog(weight).value(2 * torch.ones(5)), -weight.sum() * 0.6931472, 1e-6)
    assert_gradients_match_differences(solve, (weight, A), 1e-3, 1e-5)


@pytest.mark.parametrize("flattest", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("layer", [LALM, LADMM])
def test_one_flat_direction_is_not_overlooked(layer, flattest):
    """The other directions converge at once, and then the residual is below `tol`."""
    curvature, expected = torch.tensor([flattest, 1, 1, 1]), torch.tensor([1.0, 2, -1, 0.5])
    fit = terms.SquaredDistance(expected, weight=curvature)
    parts = {"f": fit} if layer is LALM else {"f": terms.Box(-9, 9), "h": fit, "B": -1, "C": 1}
    case = Case(layer, parts, (4,))
    found = case.solve(max_iter=1500, on_failure="ignore")
    assert bool(found.converged) <= ((case.x(found) - expected).abs().max() < 3e-3)
    assert found.converged or flattest < 1e-3 or layer is LADMM


@pytest.mark.parametrize("own", [False, True], ids=["built in", "own code"])
@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e3), (torch.float64, 1e-3)])
@pytest.mark.parametrize("name", ["zero x", "zero cost", "no cost", "zero multipliers", "all zero"])
def test_degenerate_optima(name, dtype, scale, own):
    A, target = torch.randint(-2, 3, (3, 6)).to(dtype), scale * torch.randn(6).to(dtype)
    wrap = (lambda term: terms.Prox(term.prox, separable=True)) if own else (lambda term: term)
    fit, wide, start = terms.SquaredDistance(target), wrap(terms.Box(-9 * scale, 9 * scale)), None
    if name == "zero x":
        f, g, b, expected = fit, wrap(terms.L1(20 * scale)), A @ (0 * target), 0
    elif name == "zero cost":
        f, g, b, expected = (
            terms.LeastSquares(A.T @ A + 1, (A.T @ A + 1) @ target),
            wide,
            A @ target,
            None,
        )
    elif name == "no cost":
        f, g, b, expected = None, wide, A @ target, None
    elif name == "zero multipliers":
        f, g, b, expected = fit, wide, A @ target, target
    else:
        f, g, b, expected, start = terms.SquaredDistance(), wide, A @ (0 * target), 0, target
    eye = torch.eye(6).to(A)
    split = {
        "B": torch.cat([0 * A, -eye]),
        "C": torch.cat([A, eye]),
        "b": torch.cat([b, 0 * target]),
    }
    for x in (
        LALM(max_iter=2000).solve(f, g, A, b, warm_start=start).x,
        LADMM(max_iter=2000).solve(g, f, **split, warm_start=(None, start)).x[1],
    ):
        close(A @ x, b, 1e-3 * scale)
        if expected is not None:
            close(x, expected, 1e-3 * scale)
        if name == "zero cost":
            close(f.A(x), f.b, 1e-2 * scale)


def test_an_x_that_vanishes_by_cancellation():
    X, y = randn(20, 5), randn(20)
    close(LALM(max_iter=500)(terms.LeastSquares(X, y - X @ torch.linalg.pinv(X) @ y)), 0, 1e-12)
    close(LALM(max_iter=500)(terms.SquaredDistance(X @ randn(5)), A=X.T), 0, 1e-12)


@pytest.mark.parametrize("name", ["huber tv", "quantile regression", "predictive control"])
def test_a_run_that_cannot_stop_stays_at_the_answer(name):
    case = FAMILY[name](Draw(dtype=torch.float32, size=12))
    found, errors = traced(case, case.reference(), tol=1e-18, max_iter=1200, on_failure="ignore")
    assert found.status == Status.MAX_ITER
    assert first_near(errors) < 600 and max(errors[2 * first_near(errors) :]) < 1e-5


def test_a_failed_run_returns_its_best_point():
    case, seen = FAMILY["least absolute deviations"](Draw()), []
    case.solve(callback=seen.append)
    residuals = torch.stack([step.residual for step in seen])
    rise = int((residuals[1:] > 1.2 * residuals.cummin(0).values[:-1]).nonzero()[0]) + 2
    found = case.solve(max_iter=rise, on_failure="ignore", backend="torch")
    best = int(residuals[:rise].argmin())
    assert best < rise - 1 and found.residual == residuals[best]
    close(found.x[1], seen[best].x[1], 0)


@both_dtypes
@pytest.mark.parametrize("shape", [(4,), (3, 4)])
def test_the_shape_comes_from_a_warm_start_or_the_keyword(shape, dtype):
    target = torch.randn(shape).to(dtype)
    parts = lambda x: (x - target).square().sum(-1) / 2, terms.L1(0.3)
    expected = torch.nn.functional.softshrink(target, 0.3)
    found = LALM().solve(*parts, warm_start=torch.ones_like(target))
    assert found.x.dtype == dtype and found.status.shape == shape[:-1]
    close(found.x, expected, 1e-4)
    close(LALM()(*parts, shape=shape), expected, 1e-4)
    close(LADMM()(parts[1], h=parts[0], B=-1, C=1, shape=shape)[1], expected, 1e-4)


def test_a_function_of_a_whole_matrix_is_one_problem():
    M = randn(3, 3) / 4 + torch.eye(3)
    found = LALM().solve(lambda X: (M @ X - M).square().sum(), warm_start=0 * M)
    assert found.status.shape == ()
    close(found.x, torch.eye(3), 1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "pass it as shape="),
        ({"b": torch.zeros(4)}, "shape of x as shape="),
        ({"shape": (2.5,)}, "tuple of integers"),
        ({"shape": 4, "A": torch.ones(1, 3)}, "shape does not fit"),
        ({"shape": 4, "callback": 3}, "callback"),
        ({"shape": 4, "f": lambda x: x.detach().sum(-1)}, "without detach"),
        ({"shape": 4, "f": lambda x: x @ randn(4)}, "float32 on .*warm_start"),
    ],
)
def test_messages_about_the_shape(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LALM().solve(**{"f": lambda x: x.square().sum(-1), **keywords})


def test_a_masked_fit_of_an_image():
    y, seen = photo(6), torch.rand(6, 6) < 0.5
    fit = terms.LeastSquares(torchpd.operators.Mask(seen), y)
    x = LADMM()(terms.SquaredDistance(), fit, B=-1, C=D)[1]
    close(seen * (x - y) + D.adjoint(D(x)), 0, 1e-3)


@pytest.mark.parametrize(("dtype", "stiff"), [(torch.float32, 1e4), (torch.float64, 1e5)])
def test_a_stiff_direction_does_not_excuse_a_stale_start(dtype, stiff):
    A, (before, now) = torch.eye(8, dtype=dtype), torch.randn(2, 8, dtype=dtype)
    A[0, 0], now[0] = stiff, before[0]
    first, second = (terms.LeastSquares(A, A @ t) + terms.L1(0.01) for t in (before, now))
    found = torchpd.Minimize().solve(second, warm_start=torchpd.Minimize().solve(first))
    close(found.x[1:], torch.nn.functional.softshrink(now, 0.01)[1:], 1e-4)


def test_a_linear_cost_beside_a_function_of_unknown_curvature():
    c = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64, requires_grad=True)
    own = terms.Differentiable(lambda x: (x.square() / 2 + x**4 / 4).sum(-1))
    x = torchpd.Minimize()(own + terms.Linear(c), shape=(3,))
    close(x + x**3, -c, 1e-5)
    close(torch.autograd.grad(x.sum(), c)[0], -1 / (1 + 3 * x.square()), 1e-3)


def test_a_solution_of_zero_under_a_prox_of_your_own_in_float32():
    shrink = terms.Prox(lambda v, step: v.sign() * (v.abs() - 4 * step).relu())
    fit = terms.SquaredDistance(torch.tensor([1, -2, 0.5, 0, 3]))
    close(LADMM()(shrink, fit, B=1, C=-1)[1], 0.0, 1e-6)
