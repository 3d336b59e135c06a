"""The QP kernels against the torch path. CI runs this file again with bounds checks on."""

import os

import pytest
import torch
from references import close, randn

import torchpd
from examples.sample_data import random_qp, svm_data
from examples.structured import sudoku_rules
from torchpd._qp import routing
from torchpd._qp.cpu import driver

pytestmark = pytest.mark.filterwarnings("error:torchpd. the fused kernel")


@pytest.mark.parametrize("shared", [True, False])
def test_the_active_set_kernel(two_threads, shared, monkeypatch):
    monkeypatch.setattr(routing, "_is_cheaper", lambda *_: False)
    problem, results = random_qp(15, 120, shared), []
    problem["G"] = torch.cat([problem["G"], problem["G"][..., :2, :]], -2)  # dependent rows
    problem["h"] = torch.cat([problem["h"], problem["h"][:, :2] + 0.1 * randn(120, 2)], -1)
    for backend in ("auto", "torch"):
        c = problem["c"].clone().requires_grad_()
        solution = torchpd.QP(backend=backend).solve(**problem | {"c": c}, upper=3.0)
        results.append(
            (solution.x, solution.dual, *torch.autograd.grad(solution.x.square().sum(), c))
        )
    for fused, plain in zip(*results, strict=True):
        close(fused, plain, 1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_repeated_rows_share_their_gradient_equally(backend, monkeypatch):
    monkeypatch.setattr(routing, "_is_cheaper", lambda *_: False)
    problem = random_qp(15, 4)
    A, b = problem["A"].repeat(2, 1), problem["b"].repeat(1, 2).requires_grad_()
    x = torchpd.QP(backend=backend)(**problem | {"A": A, "b": b})
    close(*torch.autograd.grad(x.square().sum(), b)[0].chunk(2, -1), 1e-6, 1e-6)


def assert_backends_agree(solve, *inputs):
    results = []
    for backend in ("auto", "torch"):
        leaves = [tensor.clone().requires_grad_() for tensor in inputs]
        solution = solve(backend, *leaves)
        loss = solution.x.sin().sum()
        results.append((solution.x, *torch.autograd.grad(loss, leaves)))
    for fused, plain in zip(*results, strict=True):
        close(fused, plain, 1e-6, 1e-6)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("batch", [1, 19])
def test_the_whole_solve_kernel(two_threads, batch, shared):
    problem = random_qp(12, batch, shared) | {"upper": 2 + randn(12).abs()}

    def solve(backend, *inputs):
        return torchpd.QP(backend=backend).solve(**dict(zip(problem, inputs, strict=True)))

    assert_backends_agree(solve, *problem.values())


def test_dependent_rows_and_blocks_of_columns():
    (A, b), Q = sudoku_rules(2), torch.eye(64).double()
    assert_backends_agree(
        lambda backend, c: torchpd.QP(backend=backend).solve(Q, c, A=A, b=b, lower=0), randn(2, 64)
    )


@pytest.mark.parametrize(("batch", "shape"), [((), (30, 5)), ((11,), (6, 15))])
def test_the_whole_solve_kernel_with_caps(batch, shape):
    features, labels = svm_data(*shape, batch, related=2)
    assert_backends_agree(
        lambda backend, features, l1: torchpd.ElasticNetSVM(1, 0.1, backend=backend).solve(
            features, labels, l1=l1
        ),
        features,
        torch.tensor(0.01).double(),
    )


def test_lanes_take_the_steps_they_would_take_alone(monkeypatch):
    monkeypatch.setattr(driver, "TURN_SECONDS", 1e-9)  # and every step is a call of its own
    problem = random_qp(6, 9, shared=False)
    problem["c"] *= torch.logspace(-3, 5, 9)[:, None]
    together = torchpd.QP().solve(**problem)
    assert len(together.iterations.unique()) > 2
    for index in range(9):
        alone = torchpd.QP().solve(**{name: value[index] for name, value in problem.items()})
        assert alone.iterations == together.iterations[index]
        close(alone.x, together.x[index], 1e-10, 1e-10)


def test_a_small_problem_is_one_kernel_call_each_way(monkeypatch):
    problem, calls, run = random_qp(5, 3), [], driver._run
    leaves = [tensor.requires_grad_() for tensor in problem.values()]
    torch.autograd.grad(torchpd.QP()(**problem).sum(), leaves)  # past the trials
    monkeypatch.setattr(driver, "_run", lambda *args: calls.append(1) or run(*args))
    x = torchpd.QP()(**problem)
    assert len(calls) == 1
    torch.autograd.grad(x.sum(), leaves)
    assert len(calls) == 2


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="needs NUMBA_BOUNDSCHECK=1")
def test_bounds_checks_reach_the_whole_solve_kernel(monkeypatch):
    problem, run = random_qp(5, 1), driver.run
    torchpd.QP()(**problem)

    def with_a_short_report(places, variant, arrays, *rest):
        run(places, variant, arrays | {"out_report": arrays["out_report"][..., :2]}, *rest)

    monkeypatch.setattr(driver, "run", with_a_short_report)
    with pytest.raises(IndexError):
        torchpd.QP()(**problem)
