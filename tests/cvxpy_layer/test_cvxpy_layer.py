"""What `CvxpyLayer` accepts and refuses, and how it lives in PyTorch."""

import copy
import io
import math
import subprocess
import sys
import warnings

import cvxpy as cp
import pytest
import torch
from references import close, randn
from versions import builds_models

import torchpd
from torchpd import CvxpyLayer, Status

pytestmark = builds_models


def clipping(*args, **keywords):
    """min(point, top)"""
    x, point, top = cp.Variable(3), cp.Parameter(3, name="point"), cp.Parameter(name="top")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point) / 3), [x <= top])
    return CvxpyLayer(problem, [point, top], [x], *args, **keywords)


def clipped(point, top):
    return torch.minimum(point, top[..., None])


@pytest.fixture(scope="module")
def layer():
    return clipping()


@pytest.mark.parametrize(
    "batches",
    [((), ()), ((4,), ()), ((), (4,)), ((1,), ()), ((0,), ()), ((2, 1), (4,)), ((2, 4), (2, 4))],
)
def test_batches(layer, batches):
    values = randn(*batches[0], 3).requires_grad_(), randn(*batches[1], 1)[..., 0].requires_grad_()
    found, expected = layer.solve(*values), clipped(*values)
    close(found.x[0], expected, 1e-8)
    close(found.objective, (expected - values[0]).square().mean(-1), 1e-8)
    grads = [torch.autograd.grad(x.square().sum(), values) for x in (found.x[0], expected)]
    for ours, theirs in zip(*grads, strict=True):
        close(ours, theirs, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_dtypes_and_casting_the_layer(dtype):
    layer, point, top = clipping().to(dtype), randn(5, 3).to(dtype), torch.tensor(0.25, dtype=dtype)
    found = layer.solve(point.requires_grad_(), top)
    assert found.x[0].dtype == found.objective.dtype == found.dual.dtype == dtype
    close(found.x[0], clipped(point, top), 1e-5)
    close(torch.autograd.grad(found.x[0].sum(), point)[0], (point < top).to(dtype), 1e-4)
    close(
        layer.solve(point.double(), top.double()).objective,
        clipping().solve(point.double(), top.double()).objective,
        0,
    )


def test_integers_give_the_default_dtype(layer):
    (x,) = layer(torch.tensor([0, 1, 3]), torch.tensor(2))
    assert x.dtype == torch.get_default_dtype()
    close(x, [0, 1, 2], 1e-5)


def test_meta_tensors():
    layer = clipping(tol=0, max_iter=2)
    (x,) = layer(torch.empty(4, 3, device="meta"), torch.empty((), device="meta"))
    assert x.is_meta and x.shape == (4, 3)


def test_without_parameters_and_with_an_idle_one():
    x, p = cp.Variable(), cp.Parameter()
    assert CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= 2]), [], [x])()[0] == pytest.approx(2)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x + p), [x >= 2]), [p], [x])
    found = layer.solve(value := randn(4).requires_grad_())
    close(found.objective, value + 2, 1e-8)
    close(torch.autograd.grad(found.x[0].sum(), value)[0], torch.zeros_like(value), 0)


def test_infinite_bounds(layer):
    point = randn(2, 3)
    close(layer(point, torch.tensor(math.inf).to(point))[0], point, 1e-8)


def test_failures_are_per_problem():
    x, top = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x), [x >= 0, x <= top])
    tops = torch.tensor([1.0, -1.0, math.nan], requires_grad=True)
    with pytest.warns(torchpd.ConvergenceWarning, match="CvxpyLayer.*infeasible"):
        found = CvxpyLayer(problem, [top], [x]).solve(tops)
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.NOT_FINITE]
    assert found.objective[:2].tolist() == pytest.approx([1, -math.inf])
    assert torch.autograd.grad(found.x[0][:2].sum(), tops)[0][:2].tolist() == pytest.approx([1, 0])
    with pytest.raises(torchpd.SolveError):
        CvxpyLayer(problem, [top], [x], on_failure="raise")(tops[:2])


def test_warm_start_and_callback(layer):
    values, seen = (randn(4, 3), randn(4)), []
    first = layer.solve(*values, callback=seen.append)
    assert seen and seen[-1].x[0].shape == (4, 3)
    for start in (first, first.x, copy.deepcopy(first)):
        close(layer(*values, warm_start=start)[0], first.x[0], 1e-8)
    short = clipping(tol=0, max_iter=1)
    close(short(*values, warm_start=first)[0], first.x[0], 1e-6)
    assert (short(*values)[0] - first.x[0]).abs().max() > 1e-3
    with pytest.raises(ValueError, match="warm_start.x must have shape"):
        layer(randn(2, 3), randn(2), warm_start=first)


def test_settings_of_other_solvers():
    values = randn(4, 3), randn(4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for eps in (1e-1, 1e-14):
            found = clipping()(*values, solver_args={"eps": eps, "max_iters": 1e4})
            close(found[0], clipped(*values), 1e-5)
        assert not caught
        layer = clipping("SCS", solver_args={"acceleration_lookback": 0})
        layer(*values, solver_args={"mode": "dense"}, warm_start=True)
    (warning,) = caught
    assert "acceleration_lookback" in str(warning.message) and "SCS" in str(warning.message)
    with pytest.warns(torchpd.ConvergenceWarning, match="MAX_ITER"):
        layer(randn(64, 3), randn(64), solver_args={"max_iters": 1})


def test_a_bool_in_fourth_place_means_gp():
    x, a = cp.Variable(pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(x), [a / x <= 1])
    assert CvxpyLayer(problem, [a], [x], True)(torch.tensor(3.0))[0].item() == pytest.approx(3)


@pytest.mark.slow
def test_smoothing_gives_an_lp_a_gradient():
    x, c = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(c @ x), [cp.sum(x) == 1, x >= 0])
    costs = torch.tensor([0.0, 0.1, 0.3], dtype=torch.float64, requires_grad=True)
    (best,) = CvxpyLayer(problem, [c], [x], smoothing=0.1)(costs)
    close(best, torch.eye(3)[0].to(best), 1e-8)
    assert torch.autograd.grad(best[0], costs)[0].sign().tolist() == [-1, 1, 1]


def test_second_derivatives_and_forward_mode():
    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x])
    values = randn(3, 2).requires_grad_(), randn(3).requires_grad_()
    assert torch.autograd.gradcheck(layer, values, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda *v: layer.solve(*v).objective, values)


def test_fit_schedule():
    layer = clipping(schedule=torchpd.schedules.Learned(3), tol=0)
    errors = torchpd.fit_schedule(layer, [(randn(8, 3), randn(8))], updates=20)
    assert errors[-1] < errors[0]


def test_a_saved_layer_needs_no_cvxpy(layer, tmp_path):
    values = randn(3), randn(2)
    close(copy.deepcopy(layer)(*values)[0], clipped(*values), 1e-8)
    layer.load_state_dict(clipping().state_dict())
    torch.save(layer, file := io.BytesIO())
    assert b"_cvxpy" not in file.getvalue()
    (tmp_path / "layer.pt").write_bytes(file.getvalue())
    code = """
import sys; sys.modules["cvxpy"] = None
import pytest, torch, torchpd
layer = torch.load(sys.argv[1], weights_only=False)
layer.backend = "torch"
assert torch.allclose(layer(torch.ones(3), torch.tensor(0.5))[0], torch.tensor(0.5))
pytest.raises(ImportError, torchpd.CvxpyLayer, None, [], []).match("pip install")
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "layer.pt"], check=True, timeout=120)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(3,)], "A tensor must be provided for each CVXPY parameter"),
        ([(4,), ()], r"Invalid parameter shape for parameter 0 \(point\)"),
        ([(), ()], "Invalid parameter dimensionality.*point"),
        ([(2, 2, 3), (2,)], "Invalid parameter dimensionality.*top"),
        ([(2, 3), (5,)], "Inconsistent batch sizes.*point.*top"),
    ],
)
def test_wrong_shapes(layer, shapes, message):
    with pytest.raises(ValueError, match=message):
        layer(*map(torch.ones, shapes))


def test_a_value_against_its_attribute():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True, name="weight")
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + weight * cp.abs(x)))
    weights = torch.tensor([1.0, -1.0])
    with pytest.raises(ValueError, match="weight must be .* nonneg"):
        CvxpyLayer(problem, [weight], [x])(weights)
    (found,) = CvxpyLayer(problem, [weight], [x], tol=0, max_iter=5)(weights)
    assert found.isnan().tolist() == [False, True]


def test_models_that_are_refused():
    x, p, P = (
        cp.Variable(2, name="x"),
        cp.Parameter(name="p", nonneg=True),
        cp.Parameter((2, 2), PSD=True),
    )
    whole, wave = cp.Variable(integer=True, name="whole"), cp.Variable(complex=True, name="wave")
    norm = cp.sum_squares(x)
    for cost, constraints, message in [
        (norm + p * p * x[0], [], r"must be DPP, but p [*@] p"),
        (norm - cp.abs(x[0]), [], "not even DCP"),
        (norm, [cp.quad_form(x, P) <= 1], "must be DPP.*QuadForm"),
        (cp.maximum(cp.quad_form(x, P), 1), [], "must be DPP.*QuadForm"),
        (p * cp.quad_form(x, P), [], "must be DPP.*QuadForm"),
        (norm + whole, [], "whole is integer"),
        (norm + cp.abs(wave), [], "wave is complex"),
    ]:
        problem = cp.Problem(cp.Minimize(cost), constraints)
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(problem, problem.parameters(), [x])
    problem = cp.Problem(cp.Minimize(p * norm))
    with pytest.raises(ValueError, match="must exactly match problem.parameters.*p is missing"):
        CvxpyLayer(problem, [], [x])
    with pytest.raises(ValueError, match="must be a subset of problem.variables.*whole"):
        CvxpyLayer(problem, [p], [whole])
    with pytest.raises(ValueError, match="list or tuple"):
        CvxpyLayer(problem, [p], x)
