"""A gradient depends on its own problem, as that was when it was solved."""

import math

import cvxpy as cp
import pytest
import torch
from cases import every_layer, primal
from counting import Watch
from references import seeded

import torchpd
from torchpd import operators, terms


def randn(*shape):
    return seeded(1, shape)


def lasso(A, b, **options):
    return torchpd.Minimize(**options).solve(terms.LeastSquares(A, b) + terms.L1(0.1))


def in_a_box(A, b, **options):
    box = terms.Box(torch.tensor([0.0, -math.inf] * 4).to(A), torch.full((8,), math.inf).to(A))
    return torchpd.LALM(**options).solve(terms.LeastSquares(A, b), box, shape=(8,))


def deblurred(A, b, **options):
    blur = operators.Convolution(A[:1, :3].softmax(-1))
    return torchpd.TVReconstruct(0.1, **options).solve(b.unflatten(-1, (3, 4)), blur)


def quadratic(A, b, **options):
    return torchpd.QP(**options).solve(A.T @ A, b[:, :8], lower=-0.1)


def denoised(A, b, **options):
    return torchpd.TVDenoise(0.1, **options).solve(b.unflatten(-1, (3, 4)), A[0, 0].abs())


def smoothed(A, b, **options):
    return torchpd.TGVDenoise(0.1, **options).solve(b.unflatten(-1, (3, 4)), A[0, 0].abs())


def modelled(A, b, **options):
    x, P, q = cp.Variable(8), cp.Parameter((12, 8)), cp.Parameter(12)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(P @ x - q)), [cp.norm(x) <= 1])
    return torchpd.CvxpyLayer(problem, [P, q], [x], **options).solve(A, b)


def geometric(A, b, **options):
    x, p, q = cp.Variable(pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Minimize(p * x + q / x))
    layer = torchpd.CvxpyLayer(problem, [p, q], [x], gp=True, **options)
    return layer.solve(A[0, 0].exp(), b[:, 0].abs())


SHARING = [lasso, in_a_box, deblurred, quadratic, denoised, smoothed, modelled, geometric]


@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize("solve", SHARING)
def test_a_failed_neighbour_stays_out_of_a_shared_gradient(solve, fault):
    A, b = randn(12, 8).requires_grad_(), randn(3, 12)
    b[2, 0] = fault
    found, alone = solve(A, b, on_failure="ignore"), solve(A, b[:2])
    assert found.status.tolist() == [0, 0, torchpd.Status.NOT_FINITE]
    for read in (lambda s: primal(s.x), lambda s: s.objective):
        gradient, expected, poisoned = (
            torch.autograd.grad(part.sum(), A, retain_graph=True)[0]
            for part in (read(found)[:2], read(alone), read(found))
        )
        torch.testing.assert_close(gradient, expected, rtol=1e-3, atol=1e-4)
        assert read(found)[2].isnan().all() and poisoned.isnan().any()


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
@pytest.mark.parametrize("solve", SHARING[:-1])
def test_so_it_does_under_fixed_steps(solve, backward):
    A, b = randn(12, 8).requires_grad_(), randn(3, 12)
    b[2, 0] = math.nan
    options = {"tol": 0, "max_iter": 5, "backward": backward}
    gradient, expected = (
        torch.autograd.grad(primal(solve(A, own, **options).x)[:2].sum(), A)[0]
        for own in (b, b[:2])
    )
    torch.testing.assert_close(gradient, expected)
    assert torch.autograd.grad(primal(solve(A, b, **options).x).sum(), A)[0].isnan().any()


@pytest.mark.parametrize("solve", [lasso, in_a_box, deblurred, smoothed])
def test_and_where_fixed_steps_may_not_read_the_status(solve):
    A, b = randn(12, 8).requires_grad_(), randn(3, 12)
    b[2, 0] = math.nan
    options = {"tol": 0, "max_iter": 5, "backward": "unrolled"}
    with Watch() as watch:
        found = solve(A, b, **options)
    alone = solve(A, b[:2], **options)
    gradient, expected = (torch.autograd.grad(s.x[:2].sum(), A)[0] for s in (found, alone))
    torch.testing.assert_close(gradient, expected)
    assert not watch.syncs and found.x[2].isnan().all()
    assert found.status.tolist() == [*alone.status.tolist(), torchpd.Status.NOT_FINITE]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("solve", [lasso, in_a_box])
def test_an_optimizer_step_before_backward_changes_no_gradient(solve, backend):
    A, b = randn(12, 8), randn(3, 12).requires_grad_()
    losses = [solve(A, b, backend=backend).x.square().sum() for _ in range(2)]
    (expected,) = torch.autograd.grad(losses[0], b)
    A.mul_(1.7)
    torch.testing.assert_close(torch.autograd.grad(losses[1], b)[0], expected)


def test_a_weight_may_change_before_backward():
    y, weight = randn(8, 8).requires_grad_(), torch.tensor(0.3, dtype=torch.float64)
    losses = [torchpd.TGVDenoise(0.1)(y, weight).square().sum() for _ in range(2)]
    (expected,) = torch.autograd.grad(losses[0], y)
    weight.mul_(1.7)
    torch.testing.assert_close(torch.autograd.grad(losses[1], y)[0], expected)


def test_a_change_of_what_a_function_holds_is_refused():
    y, weight = randn(5).requires_grad_(), torch.ones(5, dtype=torch.float64)
    own = terms.Differentiable(lambda x: (weight * x.cosh()).sum(-1))
    x = torchpd.Minimize()(terms.SquaredDistance(y) + own)
    weight.mul_(2)
    with pytest.raises(RuntimeError, match="changed in place"):
        x.sum().backward()


@every_layer
def test_an_objective_is_not_read_from_changed_data(case):
    expected = case.solve(v := randn(2, 12)).objective
    found = case.solve(v)
    v.mul_(2)
    try:
        assert torch.equal(found.objective, expected)
    except RuntimeError as error:
        assert "changed in place" in str(error)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("group", [False, True])
def test_the_objective_has_its_derivative_at_a_tie(group, dtype, backend):
    w = torch.tensor(0.25, dtype=dtype, requires_grad=True)
    y, D = torch.tensor([[0, 1, 1, 2]]).to(dtype), operators.FiniteDifference(1, boundary="neumann")
    penalty = terms.GroupL2(w, dim=-2) if group else terms.L1(w)
    found = torchpd.Minimize(backend=backend).solve(terms.SquaredDistance(y) + penalty @ D)
    assert found.objective.item() == pytest.approx(2 * 0.25 - 0.25**2, abs=1e-4)
    assert torch.autograd.grad(found.objective, w)[0].item() == pytest.approx(1.5, abs=1e-3)


def test_the_objective_of_an_eight_bit_image_grows_by_its_variation():
    y = (randn(24, 24).cumsum(0).cumsum(1) / 2).round().float() / 255
    w, D = torch.tensor(2 / 255, requires_grad=True), operators.FiniteDifference()
    found = torchpd.Minimize().solve(terms.SquaredDistance(y) + terms.L1(w) @ D)
    variation = D(found.x).abs().sum().item()
    assert torch.autograd.grad(found.objective, w)[0].item() == pytest.approx(variation, rel=1e-3)


def test_a_transform_sees_the_failure_of_an_objective_only_if_it_is_used():
    b = randn(3, 12)
    b[2, 0] = math.nan

    def total(A, count):
        return quadratic(A, b, on_failure="ignore").objective[:count].sum()

    finite = [torch.func.grad(total)(randn(12, 8), count).isfinite().all() for count in (2, 3)]
    assert finite == [True, False]


def test_nan_in_a_bound_fails_one_problem():
    upper = torch.tensor([[2.0], [math.nan]], dtype=torch.float64)
    objective = terms.SquaredDistance(randn(2, 3).requires_grad_()) + terms.Box(1.0, upper)
    found = torchpd.Minimize(on_failure="ignore").solve(objective)
    assert found.status.tolist() == [torchpd.Status.SOLVED, torchpd.Status.NOT_FINITE]
