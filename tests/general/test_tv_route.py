"""Sums that are TV problems reach the TV solvers, however they are spelt, and others do not."""

import warnings

import cvxpy as cp
import pytest
import torch

from torchpd import LADMM, ConvergenceWarning, Minimize, Status, TVDenoise, TVReconstruct
from torchpd.operators import Convolution, FiniteDifference, Identity, Mask
from torchpd.terms import L1, Box, GroupL2, LeastSquares, NonNegative, Poisson, SquaredDistance

D, EDGES = FiniteDifference(), FiniteDifference(boundary="neumann")
SERIES = FiniteDifference(1, boundary="neumann")
_options = {"dtype": torch.float64, "device": "cpu", "generator": torch.Generator().manual_seed(0)}
Y, MAP, OTHER, KERNEL = (
    torch.rand(shape, **_options).to(torch.get_default_device())
    for shape in [(2, 3, 6, 7), (6, 7), (6, 7), (3, 3)]
)
K = Convolution(KERNEL / 9 + torch.nn.functional.pad(KERNEL.new_ones(1, 1), (1, 1, 1, 1)))
FIT, EACH = SquaredDistance(Y), Y.new_tensor([0.5, 2.0]).view(2, 1, 1, 1)
COUNTS = (4 * Y).floor()
PRECISE = Minimize(tol=1e-9)


def tv(weight, image=Y, **keywords):
    return lambda: TVDenoise(weight, tol=1e-9, **keywords)(image)


def inverse(weight, operator=K, measured=Y, data_weight=None, **keywords):
    layer = TVReconstruct(weight, tol=1e-9, **keywords)
    return lambda: layer(measured, operator, data_weight=data_weight)


def full(weight):
    return weight.expand_as(Y) / 10


DENOISING = {
    "plain": (FIT + 0.1 * L1() @ D, tv(0.1)),
    "reversed and scaled": (L1(0.1) @ (-3 * D) + 3 * FIT, tv(0.1)),
    "least squares": (LeastSquares(2.0, 2 * Y) + L1(0.4) @ EDGES, tv(0.1, boundary="neumann")),
    "shifted": (SquaredDistance().shifted(Y) + GroupL2(0.1, dim=-3) @ D, tv(0.1, isotropic=True)),
    "with a ridge": (FIT + SquaredDistance() + L1(0.1) @ D, tv(0.05, Y / 2)),
    "per problem": (SquaredDistance(Y, weight=EACH) + L1(0.1) @ D, tv(0.1 / EACH)),
    "scaled inside": (FIT + L1(0.1) @ D @ Mask(EACH), tv(0.1 * EACH)),
    "a map": (FIT + L1(MAP / 10) @ D, tv(full(MAP))),
    "maps per axis": (
        FIT + GroupL2(0.1, dim=-3) @ (torch.stack([MAP, -OTHER]) * D),
        tv((full(MAP), full(OTHER)), isotropic=True),
    ),
    "coupled": (
        FIT + GroupL2(0.1, dim=(-4, -3)) @ D,
        tv(0.1, isotropic=True, couple_channels=True),
    ),
    "series": (FIT + L1(0.1) @ SERIES, tv(0.1, ndim=1, boundary="neumann")),
    "space and time": (
        FIT + L1(0.1) @ D + L1(0.1) @ FiniteDifference(3, axis_weights=(0.5, 0, 0)),
        tv((0.05, 0.1, 0.1), ndim=3),
    ),
    "idle bounds": (FIT + Box(-torch.inf, torch.inf) + L1(0.1) @ D, tv(0.1)),
    "bounded": (
        NonNegative().shifted(0.4) + FIT + Box(-1.2, 5.0) @ (-2 * Identity()) + L1(0.05) @ D,
        tv(0.05, lower=0.4, upper=0.6),
    ),
}
RECONSTRUCTION = {
    "blur": (FIT @ K + L1(0.02) @ D, inverse(0.02)),
    "pixelwise weight": (
        SquaredDistance(Y, weight=MAP + 0.5) + L1(0.05) @ D,
        inverse(0.05, Identity(), data_weight=MAP + 0.5),
    ),
    "bounded": (LeastSquares(K, Y) + L1(0.02) @ D + Box(0.2), inverse(0.02, lower=0.2)),
    "l1": (2 * L1().shifted(Y) + L1(0.6) @ D, inverse(0.3, Identity(), loss="l1")),
}
STIFF = {
    "l1": (
        2 * L1().shifted(Y) @ K + GroupL2(0.6, dim=-3) @ D,
        inverse(0.3, loss="l1", isotropic=True),
    ),
    "counts": (
        2 * Poisson(COUNTS) @ K + L1(0.2) @ D + NonNegative(),
        inverse(0.1, measured=COUNTS, loss="poisson"),
    ),
    "counts of pixels": (
        Poisson(COUNTS) + L1(0.1) @ D,
        inverse(0.1, Identity(), COUNTS, loss="poisson"),
    ),
}
SPELLINGS = [
    pytest.param(solver, *case, id=f"{solver}-{name}")
    for solver, cases in {
        "TVDenoise": DENOISING,
        "TVReconstruct": RECONSTRUCTION,
        "matrix-free": STIFF,
    }.items()
    for name, case in cases.items()
]


def chosen(objective):
    return str(Minimize().explain(objective))


@pytest.mark.parametrize(("solver", "objective", "expected"), SPELLINGS)
def test_each_spelling(solver, objective, expected):
    # Such small problems would otherwise go to the cone route.
    layer = Minimize(tol=1e-9, backend="torch") if solver == "matrix-free" else PRECISE
    assert solver in layer.explain(objective)
    found = layer.solve(objective)
    assert found.converged.all()
    torch.testing.assert_close(found.x, expected(), atol=2e-5, rtol=0)
    balance = 0
    for (term, A, offset), dual in zip(objective.torchpd_summands(), found.dual, strict=True):
        A = A or Identity()
        point, balance = A(found.x) + (0 if offset is None else offset), balance + A.adjoint(dual)
        if isinstance(term, LeastSquares):
            torch.testing.assert_close(dual, -term.gradient(point))
        else:
            torch.testing.assert_close(term.prox(point - dual, 1.0), point, atol=1e-4, rtol=0)
    assert balance.abs().max() < 1e-4
    again = layer.solve(objective, warm_start=found)
    assert again.iterations.max() <= max(found.iterations.max() / 2, 10)


class Halved(L1):
    def prox(self, v, step):
        return super().prox(v, step / 2)


@pytest.mark.parametrize(
    "objective",
    [
        FIT + Halved(0.1) @ D,
        FIT + GroupL2(0.1, dim=-1) @ D,
        FIT + L1(0.1).shifted(0.2) @ D,
        FIT + L1(0.1) @ D @ Mask(MAP),
        FIT + L1(0.1) @ D @ K,
        FIT + L1(0.1) @ D + L1(0.1) @ EDGES,
        FIT + L1(0.1) @ D + L1(0.1),
        FIT + L1(0.1) @ D + Box(MAP),
        FIT + L1(0.1) @ D + NonNegative() @ K,
        FIT + L1(0.1) @ D + Box(Y.new_tensor(0.3).requires_grad_()),
        FIT + L1(0.1) @ D + Box(0.0, 1.0) + Box(2.0, 3.0),
        Poisson(COUNTS) @ K + L1(0.1) @ D,
    ],
)
def test_near_misses_go_elsewhere(objective):
    assert "TVDenoise" not in chosen(objective) and "TVReconstruct" not in chosen(objective)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_stiff_losses_behind_a_blur_are_split(boundary):
    blur, rest = Convolution(KERNEL.float(), boundary=boundary), L1(0.1) @ D + NonNegative()
    for loss in (Poisson(COUNTS.float()), L1().shifted(Y.float())):
        assert "TVReconstruct" not in chosen(loss @ blur + rest)
    assert "TVReconstruct" in chosen(L1().shifted(Y.float()) + rest)


def test_against_cvxpy():
    image, x = Y[0, 0], cp.Variable((6, 7))
    down, right = (cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    value = 1.5 * cp.sum_squares(x - image.cpu().numpy()) + 0.2 * down + 0.1 * right
    problem = cp.Problem(cp.Minimize(value), [x >= 0.4])
    problem.solve(cp.CLARABEL)
    weights = Y.new_tensor([0.2, 0.1]).view(2, 1, 1)
    objective = 3 * SquaredDistance(image) + L1(weights) @ EDGES + Box(0.4)
    found = PRECISE.solve(objective)
    assert "TVDenoise" in chosen(objective) and found.x.min() >= 0.4
    torch.testing.assert_close(found.x, torch.tensor(x.value), atol=1e-5, rtol=0)
    assert found.objective.item() == pytest.approx(problem.value)


def test_ladmm_takes_the_route():
    found, own = LADMM().solve(L1(0.1), FIT, B=-1.0, C=D), TVDenoise(0.1, tol=1e-9).solve(Y)
    assert torch.equal(found.x[1], own.x) and torch.equal(found.iterations, own.iterations)
    torch.testing.assert_close(found.x[0], D(own.x))


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize("isotropic", [False, True])
def test_gradients_reach_every_tensor(isotropic, blurred):
    def solve(image, fidelity, weight, gain, kernel):
        fit = SquaredDistance(image, weight=fidelity)
        term = GroupL2(weight, dim=-3) if isotropic else L1(weight)
        found = PRECISE.solve((fit @ Convolution(kernel) if blurred else fit) + term @ (gain * D))
        return ((found.x + found.dual[0]) * OTHER).sum()

    given = [Y[0, 0], Y.new_tensor(1.5), MAP / 10, Y.new_tensor(-0.8), K.kernel]
    leaves = [part.clone().requires_grad_() for part in given]
    for index, grad in enumerate(torch.autograd.grad(solve(*leaves), leaves[: 4 + blurred])):
        move = 1e-4 * given[index] * torch.randn_like(grad)
        ahead, behind = (
            solve(*given[:index], given[index] + step, *given[index + 1 :])
            for step in (move, -move)
        )
        assert (grad * move).sum().item() == pytest.approx((ahead - behind).item() / 2, rel=1e-3)


def test_the_dual_of_a_series_has_its_gradient_and_that_of_an_image_warns():
    def dual(image, weight, A=SERIES):
        return PRECISE.solve(SquaredDistance(image) + L1(weight) @ (2 * A)).dual[1]

    weight = Y.new_tensor(0.05).requires_grad_()
    assert torch.autograd.gradcheck(dual, (Y[0, 0, 0].clone().requires_grad_(), weight))
    with pytest.warns(ConvergenceWarning, match="need not be unique"):
        dual(Y, weight, D).sum().backward()


def test_the_tangent_of_a_dual_without_a_derivative_is_nan_and_spoils_no_other():
    def solve(image):
        found = PRECISE.solve(SquaredDistance(image) + L1(0.05) @ D)
        return found.x, *found.dual

    image, move = Y[0, 0], Y[0, 0].flip(0)
    x, fit, flow = torch.func.jvp(solve, (image,), (move,))[1]
    expected = (solve(image + 1e-4 * move)[0] - solve(image - 1e-4 * move)[0]) / 2e-4
    torch.testing.assert_close((x, fit), (expected, move - expected), rtol=0, atol=1e-4)
    assert flow.isnan().all()

    def slope(image):
        return torch.func.grad(lambda y: solve(y)[1].square().sum() / 2)(image)

    curvature = torch.func.jvp(slope, (image,), (move,))[1]
    torch.testing.assert_close(curvature, move - expected, rtol=0, atol=1e-4)


def test_a_tolerance_beyond_the_stencil_is_met():
    objective = SquaredDistance(Y[0, 0]) + GroupL2(0.2, dim=-3) @ D
    found = Minimize(tol=1e-11, max_iter=2000).solve(objective)
    assert found.converged and found.residual <= 1e-11
    assert (found.dual[0] + D.adjoint(found.dual[1])).abs().max() < 1e-9


def test_signals_of_one_problem_fail_together():
    images = Y.clone()
    images[1, 2, 0, 0] = torch.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = Minimize(ndim=3).solve(SquaredDistance(images) + L1(0.1) @ D)
    assert [str(warning.message)[:25] for warning in caught] == ["Minimize: 1 of 2 problems"]
    assert found.status.tolist() == [Status.SOLVED, Status.NOT_FINITE]
    assert found.x[1].isnan().all() and found.x[0].isfinite().all()


@pytest.mark.parametrize("fit", [FIT, FIT @ K])
def test_a_failure_names_the_layer_and_its_tolerance(fit):
    with pytest.warns(ConvergenceWarning, match="^Minimize: .* above tol=1e-06"):
        Minimize(max_iter=2, tol=1e-6)(fit + GroupL2(0.1, dim=-3) @ D)


def test_tol_and_residual_are_those_of_the_reconstruction():
    found = Minimize(tol=1e-4).solve(FIT @ K + L1(0.02) @ D)
    own = TVReconstruct(0.02, tol=1e-4).solve(Y, K)
    torch.testing.assert_close((found.x, found.residual), (own.x, own.residual))
