"""At the defaults, a gradient is within 3% of the exact one, or a warning says why not."""

import gc
import warnings
import weakref

import cvxpy as cp
import numpy as np
import pytest
import torch
from references import array, close, minimize
from scipy.sparse import csr_matrix

from benchmarks import imaging
from examples.sample_data import photos, with_noise
from torchpd import ConvergenceWarning, Minimize, Status, TVReconstruct, Unrolled
from torchpd.operators import Convolution, FilterBank, FiniteDifference, Function, Mask
from torchpd.terms import (
    L1,
    Box,
    GroupL2,
    L2Ball,
    LeastSquares,
    Linear,
    NonNegative,
    Simplex,
    SquaredDistance,
)


def patch(seed, size=16):
    corner = 37 * seed % 200, 53 * seed % 200
    images = photos(256).to(torch.get_default_device())
    return images[seed % len(images), :, corner[0] :, corner[1] :][:, :size, :size]


def matrix_of(A, like):
    units = torch.eye(like.numel(), dtype=like.dtype).view(-1, *like.shape)
    return A(units).flatten(1).T


def on_the_active_set(noisy, filters):
    """x as a function of both, with the rows that Clarabel finds at zero held there."""
    A, y = matrix_of(FilterBank(filters), noisy), noisy.flatten()
    x = cp.Variable(len(y))
    minimize(
        cp.sum_squares(x - array(y)) / 2 + cp.norm1(csr_matrix(array(A * (A.abs() > 1e-12))) @ x)
    )
    rows = torch.as_tensor(array(A) @ x.value)
    active = rows.abs() < 1e-9
    v, held = y - A[~active].T @ rows[~active].sign(), A[active]
    is_regular = torch.linalg.matrix_rank(held, rtol=1e-6) == len(held)
    return v - torch.linalg.pinv(held, rtol=1e-6) @ (held @ v), is_regular


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.slow(keep_every=2)
def test_the_gradient_by_filters_is_right_or_warns(backend):
    silent = 0
    for seed in range(1, 7):
        torch.manual_seed(seed)
        clean, taps = patch(seed, 12), 0.007 * torch.randn(8, 1, 3, 3)
        given = clean + 0.1 * torch.randn_like(clean), taps - taps.mean((-2, -1), keepdim=True)
        narrow, wide = (
            [t.to(d).clone().requires_grad_() for t in given]
            for d in (torch.float32, torch.float64)
        )
        exact, is_regular = on_the_active_set(*wide)
        x = Minimize(backend=backend)(SquaredDistance(narrow[0]) + L1() @ FilterBank(narrow[1]))
        close(x.flatten(), exact, 1e-3)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = torch.autograd.grad(x, narrow, x.detach() - clean)
        if is_regular and not caught:
            silent += 1
            expected = torch.autograd.grad(exact, wide, (x.detach() - clean).flatten().double())
            assert all(
                (a - b).norm() <= 0.03 * b.norm() for a, b in zip(found, expected, strict=True)
            )
    assert silent >= 3


def test_filters_that_see_a_flat_region_warn_that_kinks_compete():
    taps = 0.1 * torch.randn(4, 1, 3, 3)
    filters = (taps - taps.mean((-2, -1), keepdim=True)).requires_grad_()
    x = Minimize(backend="torch")(
        SquaredDistance(1 + 0.01 * torch.rand(1, 8, 8)) + L1() @ FilterBank(filters)
    )
    with pytest.warns(ConvergenceWarning, match="on kinks"):
        x[0, 0, 0].backward()


def test_a_smooth_part_and_one_prox_run_by_algorithm_1():
    atoms, y = torch.randn(1, 3, 3, 3).double() / 3, torch.randn(1, 6, 6).double().requires_grad_()
    objective, layer = SquaredDistance(y) @ FilterBank(atoms) + L1(0.5), Minimize(backend="torch")
    assert "Algorithm 1, accelerated" in layer.explain(objective)
    A, codes, x = (
        matrix_of(FilterBank(atoms), y.new_zeros(3, 6, 6)),
        cp.Variable(108),
        layer(objective),
    )
    minimize(cp.sum_squares(array(A) @ codes - array(y).ravel()) / 2 + 0.5 * cp.norm1(codes))
    close(x.flatten(), codes.value, 1e-5)
    used = A[:, x.flatten() != 0]  # on its support, x is a least-squares solution plus a constant
    close(torch.autograd.grad(x.sum(), y)[0].flatten(), torch.linalg.pinv(used).sum(0), 1e-3)


def test_algorithm_1_keeps_its_problems_apart():
    y, K = torch.randn(3, 8, 8), Convolution(torch.rand(3, 3))
    y[1, 0, 0], layer = torch.nan, Minimize(backend="torch", on_failure="ignore")
    together, alone = (layer.solve(SquaredDistance(v) @ K + NonNegative()) for v in (y, y[2]))
    assert together.status.tolist() == [Status.SOLVED, Status.NOT_FINITE, Status.SOLVED]
    close(together.x[2], alone.x, 1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e4, 1e8])
def test_a_linear_cost_in_any_units(scale):
    cost, D = torch.rand(3, 7, 8), FiniteDifference(boundary="neumann")

    def solve(scale, backend):
        return Minimize(backend=backend)(
            Linear(scale * cost) + Simplex(dim=-3) + GroupL2(0.1 * scale, dim=-3) @ D
        )

    close(solve(scale, "torch"), solve(1.0, "auto"), 2e-3)


def test_rows_of_uneven_size_cost_few_iterations():
    slopes, y = torch.randn(2, 12, 12) * 10 ** (-2 * torch.rand(12, 12)), 0.1 * torch.randn(12, 12)
    A, D = Function(lambda x: (slopes * x).sum(-3), shape=(2, 12, 12)), FiniteDifference()
    objective = L1().shifted(y) @ A + GroupL2(0.03, dim=-3) @ D
    found = Minimize(backend="torch", max_iter=3000).solve(objective)
    x, (K, G) = cp.Variable(288), (array(matrix_of(B, slopes)) for B in (A, D))
    pairs = cp.vstack([G.reshape(2, 2, 144, 288)[:, k].reshape(288, 288) @ x for k in range(2)])
    least = minimize(cp.norm1(K @ x - array(y).ravel()) + 0.03 * cp.sum(cp.norm(pairs, 2, axis=0)))
    assert found.objective.item() == pytest.approx(least, rel=1e-4)
    close(A.adjoint(found.dual[0]) + D.adjoint(found.dual[1]), 0, 1e-3)


def test_a_masked_fit_takes_hundreds_of_iterations():
    clean = patch(0, 64)[0]
    mask = Mask(torch.rand_like(clean) < 0.5)
    prior = GroupL2(0.02, dim=-3) @ FiniteDifference()
    objective = SquaredDistance(mask(with_noise(clean, 0.01))) @ mask + prior
    assert Minimize(backend="torch", max_iter=700).solve(objective).converged


def test_an_overdue_iteration_is_finished_exactly():
    """An l1 fit under anisotropic TV is a linear program, on which first-order steps crawl."""
    bell = torch.signal.windows.gaussian(7, std=1.5)
    K, D = Convolution((bell.outer(bell) / bell.sum() ** 2).double()), FiniteDifference()
    y = with_noise(K(patch(2, 14)[0].double()), 0.01)
    found = TVReconstruct(0.3, loss="l1").solve(y, K)
    x, (A, G) = cp.Variable(196), (array(matrix_of(B, y)) for B in (K, D))
    least = minimize(cp.norm1(A @ x - array(y).ravel()) + 0.3 * cp.norm1(G @ x))
    assert found.iterations < 1000 and found.objective.item() == pytest.approx(least, rel=1e-7)
    assert np.abs(array(found.x).ravel() - x.value).max() < 1e-5


@pytest.mark.parametrize("name", imaging.WORKLOADS)
def test_the_peers_of_the_benchmark_solve_the_same_problems(name):
    workload = imaging.WORKLOADS[name](torch.get_default_device())
    ours = workload.value(Minimize(tol=1e-3)(workload.objective).double())
    steps = workload.iterates(workload.settings[0])
    theirs = workload.value(next(x for k, x in enumerate(steps) if k == 600).double())
    assert theirs.item() == pytest.approx(ours.item(), rel=0.02)


def test_a_small_function_may_be_the_operator_of_a_distance_in_float32():
    matrix, y = torch.randn(12, 8), torch.randn(12)
    found = Minimize()(SquaredDistance(y) @ Function(lambda x: x @ matrix.T, shape=(8,)) + L1(0.1))
    close(found, Minimize()(SquaredDistance(y) @ matrix + L1(0.1)), 1e-4)


@pytest.mark.parametrize("neighbour", [1.0, 1e5])
def test_one_bound_on_a_kink_among_many_moves_its_pixel(neighbour):
    y, scale = (
        0.3 * torch.randn(2, 48, 48).double() - 3,
        torch.tensor([1.0, neighbour]).view(2, 1, 1),
    )
    lower = torch.ones_like(y)
    lower[0, 0, 0] = 0
    terms = SquaredDistance(y, weight=scale) + L1(2.5 * scale) @ Function(torch.clone, torch.clone)
    x = Minimize(ndim=2, backend="torch")(terms + Box(lower.requires_grad_(), 100.0))
    close(torch.autograd.grad(x[0].sum(), lower)[0][0], 1, 1e-3)


@pytest.mark.parametrize("channels", [(1, 3), (6, 1)])
@pytest.mark.parametrize(
    "options", [{"tol": 0, "max_iter": 8}, {"tol": 1e-2, "backward": "unrolled"}]
)
def test_fixed_steps_take_a_convolution_module_as_the_function_that_it_was(channels, options):
    conv = torch.nn.Conv2d(*channels, 3, padding=1, padding_mode="circular", bias=False).double()
    y, layer = torch.rand(2, channels[0], 6, 7).double(), Minimize(ndim=3, **options)
    close(
        *(
            layer(SquaredDistance(y) + L1(0.1) @ A)
            for A in (conv, Function(conv, shape=y.shape[1:]))
        ),
        1e-10,
    )
    if channels[0] == 1:
        layer, measured = TVReconstruct(0.1, **options), conv(y).detach()
        close(layer(measured, conv), layer(measured, Function(conv, shape=y.shape[1:])), 1e-10)


def test_a_backward_pass_that_was_interrupted_can_be_repeated():
    calls = []

    def identity(x):
        if calls and calls.pop():
            raise KeyboardInterrupt
        return x.clone()

    y = torch.randn(4, 4).double().requires_grad_()
    x = Minimize(ndim=2, backend="torch")(
        SquaredDistance(y) + L1(0.5) @ Function(identity, torch.clone)
    )
    calls += [True] + [False] * 8
    with pytest.raises(KeyboardInterrupt):
        x.sum().backward(retain_graph=True)
    close(torch.autograd.grad(x.sum(), y)[0], y.abs() > 0.5, 1e-3)


def test_a_backward_pass_on_blocks_leaves_no_cycle():
    b = torch.randn(5, requires_grad=True)
    gc.disable()
    try:
        Minimize(backend="torch")(LeastSquares(torch.randn(5, 3), b) + L1(0.1)).sum().backward()
        alive, b = weakref.ref(b), None
        assert alive() is None
    finally:
        gc.enable()


def test_a_ball_around_a_complex_centre():
    y, centre = torch.randn(2, 5, dtype=torch.complex128), torch.randn(5, dtype=torch.complex128)
    x = Minimize()(SquaredDistance(y) + L2Ball(0.5, center=centre))
    assert (
        x - centre - 0.5 * (y - centre) / (y - centre).norm(dim=-1, keepdim=True)
    ).abs().max() < 1e-5


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_fixed_steps_take_their_size_from_a_linear_cost(scale):
    cost = torch.randn(3, 5, 6)
    x = Unrolled(Minimize(), 100)(Linear(scale * cost) + L2Ball(1.0, dim=-3))
    close(x, -cost / cost.norm(dim=-3), 1e-2)
