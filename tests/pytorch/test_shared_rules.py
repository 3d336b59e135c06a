"""The rules that hold for every layer."""

import copy
import math
import warnings

import pytest
import torch
from cases import CASES, both_modes, every_layer, primal
from references import close, randn

import torchpd
from torchpd import Status, functional


@every_layer
@both_modes
@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 0), (2, 3)])
def test_batch_shapes(case, batch, backward):
    v = randn((*batch, 12)).requires_grad_()
    before = v.detach().clone()
    solution = case.solve(v, backward=backward)
    for per_problem in (
        solution.status,
        solution.converged,
        solution.iterations,
        solution.residual,
    ):
        assert per_problem.shape == batch
    assert solution.converged.all() and primal(solution.x).shape[: len(batch)] == batch
    primal(solution.x).square().sum().backward()
    assert v.grad.isfinite().all() and torch.equal(v, before)


@every_layer
def test_neighbours_do_not_matter(case):
    v = randn(3, 12) * torch.tensor([[1], [1e4], [1e-3]])
    together, alone = case.solve(v, on_failure="ignore"), case.solve(v[0])
    close(primal(together.x)[0], primal(alone.x), 1e-9)
    assert together.iterations[0] == alone.iterations


@every_layer
@both_modes
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_one_sample_that_is_not_finite(case, bad, backward):
    clean = randn(3, 12).requires_grad_()
    v = clean.detach().clone()
    v[1, 4] = bad
    with pytest.warns(torchpd.ConvergenceWarning, match="NOT_FINITE"):
        solution = case.solve(v.requires_grad_(), backward=backward)
    x, expected = primal(solution.x), case(clean, backward=backward)
    assert solution.status.tolist() == [Status.SOLVED, Status.NOT_FINITE, Status.SOLVED]
    assert x[1].isnan().all()
    close(x[::2], expected[::2], 1e-9)
    (x.square().sum() + expected.square().sum()).backward()
    close(v.grad[::2], clean.grad[::2], 1e-6)
    assert v.grad[1].isnan().any()


@every_layer
def test_zero_and_overflowing_upstream_gradients(case):
    v = randn(3, 12).requires_grad_()
    x = case(v)
    upstream = torch.zeros_like(x)
    upstream[2] = math.inf
    x.backward(upstream)
    assert not v.grad[:2].any() and not v.grad[2].isfinite().all()


@every_layer
@both_modes
def test_no_state_between_calls(case, backward):
    layer, v = case.layer(backward=backward), randn(2, 12).requires_grad_()
    first = torch.autograd.grad(case.call(layer, v).square().sum(), v)[0]
    case.call(layer, torch.randn(5, 12))
    assert torch.equal(first, torch.autograd.grad(case.call(layer, v).square().sum(), v)[0])


@every_layer
@both_modes
def test_the_output_may_be_changed_in_place(case, backward):
    v = randn(2, 12).requires_grad_()
    losses = (relu(case(v, backward=backward)).sum() for relu in (torch.relu_, torch.relu))
    close(*(torch.autograd.grad(loss, v)[0] for loss in losses), 0)


@every_layer
def test_the_iteration_cap_is_reported(case):
    v = randn(2, 12)
    with pytest.warns(torchpd.ConvergenceWarning, match="2 of 2 problems.*max_iter"):
        solution = case.solve(v, max_iter=2)
    assert (solution.status == Status.MAX_ITER).all() and (solution.iterations == 2).all()
    with pytest.raises(torchpd.SolveError, match="MAX_ITER"):
        case(v, max_iter=2, on_failure="raise")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        case(v, max_iter=2, on_failure="ignore")
        assert (case.solve(v, tol=0, max_iter=137).iterations == 137).all()


@every_layer
@both_modes
def test_the_callback_sees_each_iterate_and_changes_nothing(case, backward):
    v, seen = randn(12).requires_grad_(), []
    solution = case.solve(v, callback=seen.append, backward=backward)
    assert [step.iterations for step in seen] == list(range(1, solution.iterations + 1))
    assert not torch.equal(primal(seen[0].x), primal(solution.x))
    close(primal(seen[-1].x), primal(solution.x), 0)
    if case in (CASES["lalm"], CASES["ladmm"]):  # which may take the cone solver when unwatched
        close(primal(solution.x), case(v, backward=backward, backend="torch"), 1e-12)
        close(primal(solution.x), case(v, backward=backward), 1e-9)
    else:
        close(primal(solution.x), case(v, backward=backward), 1e-12)
    assert primal(solution.x).requires_grad


@every_layer
def test_warm_starts(case):
    v = randn(2, 12)
    cold = case.solve(v, tol=1e-10)
    kept = copy.deepcopy(cold)
    warm = case.solve(v, warm_start=cold, tol=1e-8)
    assert (warm.iterations == 0).all() and torch.equal(primal(cold.x), primal(kept.x))
    close(
        primal(case.solve(1.1 * v, warm_start=cold.x, tol=1e-10).x), case(1.1 * v, tol=1e-10), 1e-4
    )
    with pytest.raises(ValueError, match="warm_start.x must have shape"):
        case.solve(randn(3, 12), warm_start=cold)


@every_layer
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_narrow_dtypes(case, dtype):
    v = torch.randn(2, 12).to(dtype).requires_grad_()
    x = case(v)
    x.float().square().sum().backward()
    assert x.dtype == dtype and v.grad.isfinite().all()
    close(x, case(v.detach().double()), max(2e-3, 8 * torch.finfo(dtype).eps))


def test_functional_twins():
    v = randn(2, 12)
    tv, qp, svm, reconstruct = (CASES[name] for name in ("tv", "qp", "svm", "reconstruct"))
    assert torch.equal(functional.tv_denoise(**tv.arguments(v), weight=0.2), tv(v))
    assert torch.equal(functional.qp(**qp.arguments(v)), qp(v))
    assert torch.equal(functional.elastic_net_svm(**svm.arguments(v), l1=0.05, l2=0.2), svm(v))
    assert torch.equal(
        functional.tv_reconstruct(**reconstruct.arguments(v), weight=0.1), reconstruct(v)
    )
