"""`Minimize` against CVXPY and finite differences, on each of its own routes."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from counting import Watch

import torchpd
from torchpd import LADMM, ConvergenceWarning, Minimize, Status
from torchpd.operators import Convolution, FiniteDifference, Function
from torchpd.schedules import Constant, Learned
from torchpd.terms import (
    L1,
    Box,
    Differentiable,
    Equal,
    GroupL2,
    Huber,
    LeastSquares,
    NonNegative,
    Prox,
    SquaredDistance,
)

SHAPE = (6, 7)
D, NEUMANN = FiniteDifference(), FiniteDifference(boundary="neumann")
TORCH = {"backend": "torch"}  # keeps small problems from the kernels


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def matrix_of(operator):
    units = torch.eye(np.prod(SHAPE), dtype=torch.float64).view(-1, *SHAPE)
    return operator(units).flatten(1).T.cpu().numpy()


def isotropic(x, operator=D):
    return cp.sum(cp.norm(cp.reshape(matrix_of(operator) @ x, (2, -1), order="C"), axis=0))


def blur(boundary="periodic"):
    return Convolution(
        torch.tensor([[1.0, 2, 0], [2, 9, 1], [0, 1, 1]]).double() / 17, boundary=boundary
    )


def huber_tv(y, w):
    return SquaredDistance(y) + w * Huber(D, y.new_zeros(2, *SHAPE), delta=0.1)


def l1_data(y, w):
    return L1().shifted(y) + 0.5 * SquaredDistance(y) + 4 * w * GroupL2(dim=-3) @ NEUMANN


def three_priors(y, w):
    flip = Function(lambda x: x.flip(-1) + x / 2, input_ndim=2)
    return SquaredDistance(y) @ blur() + GroupL2(w, dim=-3) @ D + L1(w / 4) @ flip + Box(0.3, 0.6)


def varying_blur(y, w):
    share = torch.linspace(0, 1, SHAPE[1]).double()
    K = share * blur("zeros") + torchpd.operators.Scaling(1 - share)
    return LeastSquares(K, y) + w * L1() @ NEUMANN + NonNegative()


def flipped(x):
    return cp.vec(cp.reshape(x, SHAPE, order="C")[:, ::-1], order="C") + x / 2


def varying(x):
    share = np.tile(np.linspace(0, 1, SHAPE[1]), SHAPE[0])
    return cp.multiply(share, matrix_of(blur("zeros")) @ x) + cp.multiply(1 - share, x)


def misfit(residual):
    return cp.sum_squares(residual) / 2


IMAGING = {
    huber_tv: lambda x, y, w: (misfit(x - y) + w * cp.sum(cp.huber(matrix_of(D) @ x, 0.1)) / 2, []),
    l1_data: lambda x, y, w: (
        cp.norm1(x - y) + misfit(x - y) / 2 + 4 * w * isotropic(x, NEUMANN),
        [],
    ),
    three_priors: lambda x, y, w: (
        misfit(matrix_of(blur()) @ x - y) + w * isotropic(x) + w / 4 * cp.norm1(flipped(x)),
        [x >= 0.3, x <= 0.6],
    ),
    varying_blur: lambda x, y, w: (
        misfit(varying(x) - y) + w * cp.norm1(matrix_of(NEUMANN) @ x),
        [x >= 0],
    ),
}


def by_clarabel(build, y, w):
    x = cp.Variable(y.numel())
    cost, constraints = IMAGING[build](x, y.flatten().cpu().numpy(), w)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.tensor(x.value).view(y.shape), problem.value


@pytest.mark.parametrize("options", [{}, TORCH, {"schedule": Constant(), "tol": 1e-7}], ids=str)
@pytest.mark.parametrize("build", IMAGING)
@pytest.mark.slow(keep_every=5)
def test_against_clarabel(build, options):
    y = torch.stack([rand(*SHAPE), torch.randint(3, SHAPE).double() / 2])
    found = Minimize(**options).solve(objective := build(y, 0.1))
    assert len(found.dual) == len(summands := objective.torchpd_summands())
    for x, value, data in zip(found.x, found.objective, y, strict=True):
        best, least = by_clarabel(build, data, 0.1)
        torch.testing.assert_close(x, best, atol=2e-5, rtol=0)
        assert abs(value - least) < 1e-5
    pairs = zip(summands, found.dual, strict=True)
    pulls = [dual if A is None else A.adjoint(dual) for (_, A, _), dual in pairs]
    assert sum(pulls).abs().max() < 1e-4


@pytest.mark.parametrize("scale", [1e-4, 1.0, 255.0])
@pytest.mark.parametrize("build", [huber_tv, l1_data])
def test_float32_in_any_units(build, scale):
    y = rand(*SHAPE)
    objective = build(y.float(), 0.1) @ torchpd.operators.Scaling(1 / scale)
    x = Minimize(**TORCH)(objective)
    assert x.dtype == torch.float32
    torch.testing.assert_close(x.double() / scale, by_clarabel(build, y, 0.1)[0], atol=5e-4, rtol=0)


@pytest.mark.parametrize("options", [{}, TORCH], ids=str)
@pytest.mark.parametrize("build", IMAGING)
@pytest.mark.slow(keep_every=3)
def test_gradients(build, options):
    y, w, layer = rand(*SHAPE), torch.tensor(0.07).double(), Minimize(**options)
    weights, moves = rand(*SHAPE), (rand(*SHAPE), torch.tensor(0.3).double())

    def outputs(y, w):
        found = layer.solve(build(y, w))
        return torch.stack([(found.x * weights).sum(), found.objective])

    ends = [outputs(y + s * moves[0], w + s * moves[1]) for s in (1e-4, -1e-4)]
    jacobians = torch.autograd.functional.jacobian(outputs, (y, w))
    found = (jacobians[0] * moves[0]).sum((1, 2)) + jacobians[1] * moves[1]
    torch.testing.assert_close(found, (ends[0] - ends[1]) / 2e-4, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(
        torch.func.jvp(outputs, (y, w), moves)[1], found, rtol=1e-4, atol=1e-5
    )


def test_gradients_reach_kernels_and_closures():
    y, kernel, gain = rand(*SHAPE), blur().kernel, rand(*SHAPE) + 0.5

    def solve(kernel, gain):
        weighted = Function(lambda x: D(gain * x), input_ndim=2, output_ndim=3)
        return Minimize()(SquaredDistance(y) @ Convolution(kernel) + L1(0.02) @ weighted)

    leaves = kernel.requires_grad_(), gain.requires_grad_()
    assert torch.autograd.gradcheck(solve, leaves, eps=1e-4, atol=1e-3, rtol=1e-3, fast_mode=True)


def test_vectors_with_functions_of_the_user():
    A, b, c = rand(2, 6), rand(3, 2), rand(6)
    shrink = Prox(lambda v, step: v - v.clamp(-0.1 * step, 0.1 * step), separable=True)
    smooth = Differentiable(lambda x: (x - c).exp().sum(-1))
    x, rows = cp.Variable(6), A.cpu().numpy()
    cost = cp.sum(cp.exp(x - c.cpu().numpy())) + cp.sum_squares(x) / 2 + 0.1 * cp.norm1(x)
    base = smooth + SquaredDistance() + shrink + Equal(b) @ A
    for objective, bounds in ((base, []), (base + Box(-0.9, 2.0), [x >= -0.9, x <= 2])):
        found = Minimize().solve(objective)
        for index, rhs in enumerate(b.cpu().numpy()):
            problem = cp.Problem(cp.Minimize(cost), [equal := rows @ x == rhs, *bounds])
            problem.solve(cp.CLARABEL)
            np.testing.assert_allclose(found.x[index].cpu(), x.value, atol=2e-4)
            np.testing.assert_allclose(found.dual[3][index].cpu(), -equal.dual_value, atol=2e-3)
    assert "Algorithm 1" in Minimize().explain(base)
    assert "Algorithm 2" in Minimize().explain(base + Box(-0.9, 2.0))


def test_explain_follows_the_problem():
    y = rand(64, 64).float()
    assert "TVDenoise" in Minimize().explain(SquaredDistance(y) + L1(0.1) @ D)
    assert "interior-point" in Minimize().explain(
        SquaredDistance(y[0]) + L1(0.1) @ y.triu().tril(1)
    )
    several = SquaredDistance(y) + L1(0.1) @ D + GroupL2(0.1, dim=-3) @ D @ blur()
    assert "matrix-free" in Minimize().explain(several)
    assert "tol=0" in Minimize(tol=0, max_iter=5).explain(several)


def test_shapes_that_disagree_name_both_terms():
    with pytest.raises(ValueError, match=r"term 3 \(L1 @ Dense\) .* term 2 \(SquaredDistance\)"):
        Minimize()(NonNegative() + SquaredDistance(rand(5)) + L1() @ rand(3, 4))
    with pytest.raises(ValueError, match="pass it as shape="):
        Minimize()(L1() + NonNegative())
    with pytest.raises(TypeError, match="terms.Differentiable"):
        Minimize()(torch.sum)
    with pytest.raises(ValueError, match="negative"):
        Minimize()(huber_tv(rand(*SHAPE), torch.tensor(-1.0)))


@pytest.mark.parametrize("layer", ["Minimize", "LALM", "LADMM"])
def test_a_given_shape_is_kept_or_refused(layer):
    def solve(y, A, shape):
        if layer == "Minimize":
            return Minimize()(SquaredDistance(y) + L1() @ A, shape=shape)
        if layer == "LALM":
            return torchpd.LALM()(SquaredDistance(y), A=A, shape=shape)
        return LADMM()(L1(), SquaredDistance(y), B=-1, C=A, shape=shape)[1]

    y, W = rand(4, 1, 6, 6), rand(8, 3, 3)
    with pytest.raises(ValueError, match=r"shape is \(4, 1, 6, 6\).*\(4, 8, 6, 6\).*Stack"):
        solve(y, Convolution(W, ndim=2), y.shape)
    for shape in (y.shape, (1, 6, 6), (6, 6)):
        assert solve(y, Convolution(W[0]), shape).shape == y.shape
    stack = torchpd.operators.Stack([Convolution(w) for w in W[:2]], shape=(6, 6))
    assert solve(y, stack, y.shape).shape == y.shape


def test_one_bad_problem_leaves_the_others_alone():
    y = rand(2, *SHAPE)
    y[1, 0, 0] = torch.nan
    with pytest.warns(ConvergenceWarning, match="Minimize: 1 of 2 .*NOT_FINITE"):
        found = Minimize(**TORCH).solve(l1_data(y.requires_grad_(), 0.1))
    torch.testing.assert_close(found.x[0], Minimize(**TORCH)(l1_data(y[0], 0.1)))
    assert found.x[1].isnan().all()
    assert torch.autograd.grad(found.x[0].sum(), y)[0][0].isfinite().all()


@pytest.mark.parametrize("options", [{}, TORCH], ids=str)
def test_an_infeasible_image_is_reported(options):
    steep = Box(0.1, 1.0) @ D  # no periodic image only rises
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        found = Minimize(**options).solve(SquaredDistance(rand(*SHAPE)) + steep)
    assert found.status == Status.INFEASIBLE and found.iterations < 2000


def test_a_warm_start_and_a_callback():
    layer, objective, seen = Minimize(**TORCH), huber_tv(rand(*SHAPE), 0.5), []
    first = layer.solve(objective, callback=seen.append)
    assert len(seen) == first.iterations and torch.equal(seen[-1].x, first.x)
    assert layer.solve(objective, warm_start=first).iterations < first.iterations
    copied = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
    torch.testing.assert_close(copied(objective, shape=SHAPE), first.x)


def test_a_fixed_count_never_reads_the_device():
    with Watch() as watch:
        found = Minimize(tol=0, max_iter=300).solve(l1_data(y := rand(*SHAPE), 0.1))
    assert watch.syncs == 0 and found.iterations == 300
    torch.testing.assert_close(found.x, by_clarabel(l1_data, y, 0.1)[0], atol=1e-3, rtol=0)


def test_unrolled_gradients_are_those_of_the_iterations():
    layer = Minimize(tol=0, max_iter=12, backward="unrolled")
    leaves = rand(*SHAPE).requires_grad_(), torch.tensor(0.1).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *given: layer(huber_tv(*given)), leaves, fast_mode=True)


def test_a_learned_schedule_beats_the_default():
    def objective(_):
        y = torch.rand(4, 12, 12)
        return SquaredDistance(y) + L1(0.02) @ D + GroupL2(0.02, dim=-3) @ D

    layer = Minimize(schedule=Learned(5), tol=0)
    torchpd.fit_schedule(layer, map(objective, range(2)), updates=80, lr=0.1)
    exact = Minimize()(fresh := objective(0))
    with torch.no_grad():
        errors = [(one(fresh) - exact).norm() for one in (layer, Minimize(tol=0, max_iter=5))]
    assert errors[0] < 0.8 * errors[1]


def test_ladmm_on_an_image_takes_the_same_way():
    y = rand(*SHAPE)
    parts = L1(0.1), SquaredDistance(y)
    (jumps, z), dual, *_ = LADMM(**TORCH).solve(*parts, B=-2.0, C=D @ blur(), b=0.01)
    found = Minimize().solve(parts[1] + 0.5 * parts[0].shifted(0.01) @ (D @ blur()))
    torch.testing.assert_close(z, found.x, atol=1e-6, rtol=0)
    torch.testing.assert_close(-2 * jumps + D(blur()(z)), 0.01 + 0 * dual, atol=1e-7, rtol=0)
    torch.testing.assert_close(blur().adjoint(D.adjoint(dual)), z - y, atol=1e-6, rtol=0)
    assert (jumps == 0).any()


def test_the_gradient_under_weights_per_pixel_is_that_of_the_closed_form():
    """With the uniform term, a backward pass that lost the other curvature would not warn."""
    target = torch.randn(SHAPE, dtype=torch.float64, requires_grad=True)
    weight = (0.5 + torch.rand_like(target)).requires_grad_()
    objective = SquaredDistance(target, weight=weight) + SquaredDistance(0 * target) + L1(0.2)
    found = Minimize(backend="torch", tol=1e-10, backward_tol=1e-8)(objective)
    expected = torch.nn.functional.softshrink(weight * target, 0.2) / (weight + 1)
    grads = (torch.autograd.grad(x.square().sum(), (target, weight)) for x in (found, expected))
    torch.testing.assert_close(*grads, rtol=0, atol=1e-6)


@pytest.mark.parametrize("change", [{}, {"weight": 0.30001}, {"shift": 1e-5}, {"upper": 0.49999}])
def test_the_cone_route_returns_a_start_only_if_it_solves_the_problem(change):
    series, jumps = torch.randn(2, 12).double(), torch.eye(12).double().diff(n=2, dim=0)
    series[:, :4] += 3

    def objective(weight=0.3, shift=0.0, upper=0.5):
        return SquaredDistance(series + shift) + L1(weight) @ jumps + Box(-9.0, upper)

    assert "interior-point" in Minimize().explain(objective())
    layer = Minimize(tol=1e-9)
    warm = layer.solve(objective(**change), warm_start=layer.solve(objective()))
    assert warm.converged.all() and (warm.iterations > 0).tolist() == [bool(change)] * 2
    torch.testing.assert_close(warm.x, layer(objective(**change)), rtol=0, atol=1e-8)
