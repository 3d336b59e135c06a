"""The route of large images and volumes, on small ones, against Clarabel and the usual route."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from references import close

from torchpd import ConvergenceWarning, Status, TVDenoise
from torchpd._denoise import backends, cpu, pipeline
from torchpd._denoise.cpu import lean
from torchpd.operators import FiniteDifference

pytestmark = pytest.mark.cpu_only
both_norms = pytest.mark.parametrize("isotropic", [False, True])


@pytest.fixture(autouse=True)
def lean_calls(monkeypatch):
    calls = []
    monkeypatch.setattr(backends, "_LEAN", {2: 0, 3: 0})
    monkeypatch.setattr(backends, "_SMALL", 0)
    monkeypatch.setattr(cpu, "solve_lean", lambda *a: calls.append(1) or lean.solve_lean(*a))
    monkeypatch.setattr(pipeline, "_kept_route", pipeline._route)
    yield
    assert calls


def clarabel(y, weight, D, isotropic):
    units = torch.eye(y.numel()).double().view(-1, *y.shape)
    x = cp.Variable(y.numel())
    slopes = cp.reshape(D(units).flatten(1).T.numpy() @ x, (3, -1), order="C")
    sizes = cp.norm(slopes, axis=0) if isotropic else cp.sum(cp.abs(slopes), axis=0)
    cost = cp.sum_squares(x - y.flatten().numpy()) / 2 + weight.flatten().numpy() @ sizes
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    return torch.tensor(x.value).view(y.shape)


@both_norms
def test_against_clarabel(isotropic):
    shapes, axes = [(5, 4, 9), (2, 2, 2), (7, 3, 2)], [(1, 1, 1), (2, 0.5, 1), (0, 1, 1)]
    for (shape, factors), boundary in itertools.product(
        zip(shapes, axes, strict=True), ("periodic", "neumann")
    ):
        y = torch.randint(0, 4, (2, *shape)).double()
        weight = torch.randint(0, 3, y.shape).double() / 8
        options = {"boundary": boundary, "axis_weights": factors}
        layer = TVDenoise(1024 * weight, ndim=3, isotropic=isotropic, tol=1e-9, **options)
        found, D = layer.solve(1024 * y + 5e4), FiniteDifference(3, **options)
        assert found.converged.all()
        close((found.x[1] - 5e4) / 1024, clarabel(y[1], weight[1], D, isotropic), 1e-3)
        close((found.x - D.adjoint(found.dual) - 5e4) / 1024, y, 1e-3)


@both_norms
@pytest.mark.slow(keep_every=2)
def test_float32_with_gradients_on_two_threads(isotropic, two_threads):
    y = (torch.randn(70, 30, 41) / 10 + (torch.arange(41) > 20)).requires_grad_()
    found, expected = (
        TVDenoise(0.1, ndim=3, isotropic=isotropic, method=method).solve(y)
        for method in ("auto", "linearized")
    )
    assert found.converged and (found.x - expected.x).square().mean().sqrt() < 2e-4
    one, other = (torch.autograd.grad(s.x.square().sum(), y)[0] for s in (found, expected))
    assert (one - other).norm() < 0.01 * other.norm()


@both_norms
def test_a_nan_and_a_constant_leave_their_neighbour_alone(isotropic):
    y, layer = torch.rand(3, 6, 5, 4), TVDenoise(0.1, ndim=3, isotropic=isotropic)
    y[0, 2, 2, 2], y[1] = np.nan, 3
    with pytest.warns(ConvergenceWarning, match="NOT_FINITE"):
        found = layer.solve(y)
    assert found.status.tolist() == [Status.NOT_FINITE, Status.SOLVED, Status.SOLVED]
    assert torch.equal(found.x[1], y[1]) and torch.equal(found.x[2], layer(y[2]))


def test_chains_that_stop_too_soon_are_finished(monkeypatch):
    y, layer = torch.rand(2, 9, 8, 7), TVDenoise(0.1, ndim=3)
    expected = layer(y)
    monkeypatch.setattr(lean, "_LEAN_TOL_SHARE", 1e4)
    found = layer.solve(y)
    assert found.converged.all()
    close(found.x, expected, 2e-3)


@both_norms
def test_starts_that_are_given_or_known(isotropic):
    y, layer = torch.rand(2, 9, 8, 7), TVDenoise(0.1, ndim=3, isotropic=isotropic)
    first = layer.solve(y)
    kept = first.dual.clone()
    assert layer.solve(y, warm_start=first).iterations.max() <= 20 * isotropic
    close(layer.solve(y.flip(0), warm_start=first).x, first.x.flip(0), 2e-3)
    assert torch.equal(first.dual, kept)
    close(layer(y, 1e4), y.mean((1, 2, 3), keepdim=True).expand_as(y), 1e-6)
    assert torch.equal(layer(y, 0.0), y)


@both_norms
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.slow(keep_every=3)
def test_coupled_channels_with_their_own_levels(ndim, isotropic):
    levels = torch.tensor([0.0, 40.0, -7.0]).view(3, *[1] * ndim)
    y = (torch.randint(0, 4, (2, 3, 4, 5, 19)[: 2 + ndim]) + levels).double()
    options = {"ndim": ndim, "isotropic": isotropic, "couple_channels": True, "tol": 1e-10}
    found = TVDenoise(0.4, **options)(y)
    close(found, TVDenoise(0.4, backend="torch", **options)(y), 1e-3)


@both_norms
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_each_problem_of_a_batch_gets_its_own_start(boundary, isotropic):
    y = torch.randint(0, 4, (4, 7, 6, 5)).double()
    weight = torch.tensor([1e-7, 0.2, 1e3, 1e3]).double().view(4, 1, 1, 1).repeat(1, 7, 1, 1)
    weight[3, 5] = 20  # enough to try the mean, which a jump of 100 then rules out
    y[3, 6] += 100
    options = {"boundary": boundary, "axis_weights": (1, 0.5, 2)}
    found = TVDenoise(weight, ndim=3, isotropic=isotropic, tol=1e-9, **options).solve(y)
    D = FiniteDifference(3, **options)
    assert found.converged.all() and found.iterations[2] == 0
    close(found.x - D.adjoint(found.dual), y, 1e-2)
    for index in range(1, 4):
        close(found.x[index], clarabel(y[index], weight[index].expand(7, 6, 5), D, isotropic), 1e-2)
    assert 1e-8 < (found.x[0] - y[0]).abs().max() < 1e-6


@pytest.mark.parametrize(("ndim", "isotropic"), [(2, True), (3, True), (3, False)])
def test_the_order_in_memory_does_not_matter(ndim, isotropic):
    y, layer = torch.rand(6, 5, 4, 2).movedim(-1, 0), TVDenoise(0.1, ndim=ndim, isotropic=isotropic)
    for strided in (y, y[0].contiguous().mT):
        expected = layer.solve(strided.contiguous())
        close(layer(strided), expected.x, 2e-3)
        close(layer.solve(strided, warm_start=strided).x, expected.x, 2e-3)
