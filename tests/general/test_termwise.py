"""The matrix-free route: its transforms, and its penalties on photos."""

import numpy as np
import pytest
import scipy.fft
import torch

from benchmarks import regularizers
from examples.sample_data import photos, with_noise
from torchpd import ConvergenceWarning, Minimize, TGVDenoise, TVDenoise
from torchpd._base.spectrum import dct, inverse_dct
from torchpd._sums import metric
from torchpd.operators import Convolution, Dense, FiniteDifference, Function
from torchpd.schedules import Learned
from torchpd.terms import L1, GroupL2, Hinge, Prox, SquaredDistance


def test_a_held_gradient_gives_the_iterates_of_a_computed_one(monkeypatch):
    y, K = torch.rand(2, 6, 7).double(), Convolution(torch.rand(3, 3).double())
    weight = y.new_tensor([0.3, 7]).view(2, 1, 1)
    fits = SquaredDistance(y, weight=weight) @ K + 0.7 * SquaredDistance(1 - y)
    objective, layer = fits + L1(0.1) @ FiniteDifference(), Minimize(tol=0, max_iter=9)
    held = layer(objective)
    monkeypatch.setattr("torchpd._sums.splitting._hessian", lambda *_: None)
    assert torch.allclose(held, layer(objective), atol=1e-12, rtol=0)


@pytest.mark.parametrize("size", [1, 2, 3, 8, 9])
def test_the_cosine_transform_is_that_of_scipy(size):
    x = torch.rand(size, 3, dtype=torch.float64)
    assert np.allclose(2 * dct(x, -2).cpu(), scipy.fft.dct(x.cpu().numpy(), axis=0))
    assert torch.allclose(inverse_dct(dct(x, -2), -2), x)


def test_long_and_short_axes_take_different_cosine_transforms(monkeypatch):
    monkeypatch.setattr(metric, "_LONGEST_MATRIX", 6)
    y, D = torch.rand(5, 9).double(), FiniteDifference(boundary="neumann")
    x = Minimize(backend="torch")(SquaredDistance(y) + L1(0.1) @ D)
    assert torch.allclose(x, TVDenoise(0.1, boundary="neumann", tol=1e-12)(y), atol=1e-5)


def test_rising_penalties_do_not_stop_x_short_of_the_solution():
    rough, fine = (
        regularizers.tv_and_wavelets(torch.zeros((), dtype=dtype)).solve(tol=tol).x
        for dtype, tol in ((torch.float32, 1e-5), (torch.float64, 1e-6))
    )
    assert regularizers.rms(rough, fine.cpu()) < 4e-5


def test_tgv_of_a_photo_takes_hundreds_of_iterations():
    noisy = with_noise(photos(128, ["camera"])[0, 0]).to(torch.get_default_device())
    assert TGVDenoise(0.1, boundary="neumann", max_iter=600).solve(noisy).converged


@pytest.mark.parametrize("weight", [2.0**-30, 0.125, 1024])
def test_a_zero_image_on_a_one_sided_kink_moves_as_a_whole(weight):
    y, trust = torch.zeros(1, 2).double().requires_grad_(), torch.tensor([[1.0, 3]]).double()
    objective = SquaredDistance(y, weight=trust) + Hinge(weight) @ FiniteDifference()
    (found,) = torch.autograd.grad(Minimize(backend="torch")(objective)[0, 0], y)
    assert torch.allclose(found, trust / 4, atol=1e-3)


def small_photo():
    return with_noise(photos(16, ["camera"])[0, 0]).to(torch.get_default_device())


def with_gradient(y, weight=0.1, start=None):
    y = y.clone().requires_grad_()
    found = TGVDenoise(weight).solve(y, warm_start=start)
    return found, torch.autograd.grad(found.x, y, small_photo())[0]


@pytest.mark.parametrize(("scale", "offset"), [(1, 10), (1, 300), (1e18, 0), (1e-25, 0)])
def test_offsets_and_units_change_nothing(scale, offset):
    (plain, expected), y = with_gradient(small_photo()), scale * small_photo() + offset
    found, gradient = with_gradient(y, 0.1 * scale)
    assert found.x.dtype == found.dual.dtype == found.residual.dtype == torch.float32
    assert ((found.x - offset) / scale - plain.x).abs().max() < 5e-4
    assert (gradient - expected).norm() < 0.02 * expected.norm()


def test_the_height_of_an_outlier_does_not_reach_the_other_pixels():
    low, high = small_photo().double(), small_photo()
    low[0, 0], high[0, 0] = 100, 1e5
    assert (TGVDenoise(0.1)(high) - TGVDenoise(0.1)(low)).flatten()[1:].abs().max() < 1e-3


def test_a_function_in_float32_warns_of_an_offset_but_not_of_a_constant():
    D, layer = FiniteDifference(), Minimize(max_iter=300, backend="torch")
    prior = GroupL2(0.1, dim=-3) @ Function(lambda x: D(x), input_ndim=2, output_ndim=3)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        layer(SquaredDistance(small_photo() + 300) + prior)
    assert layer.solve(SquaredDistance(torch.full((9, 7), 0.3)) + prior).converged


def test_a_warm_start_gives_the_cold_gradient():
    cold, expected = with_gradient(small_photo())
    assert (with_gradient(small_photo(), start=cold)[1] - expected).norm() < 3e-3 * expected.norm()


def test_a_probed_bound_is_one():
    zero, basis = torch.zeros(4, 5).double(), torch.eye(20).double().view(20, 4, 5)
    for _ in range(40):
        A = Dense(torch.randn(3, 5).double())
        bounds = metric.GramBounds([A], zero, 0, may_sync=True)
        bound = bounds._in_pixels(bounds._multiplier(bounds.values[0]))
        room = torch.stack([1.05 * bound(e) - A.adjoint(A(e)) for e in basis]).flatten(1)
        assert torch.linalg.eigvalsh(room)[0] >= 0


def test_learned_steps_say_when_they_start_elsewhere():
    y = small_photo()
    objective = SquaredDistance(y) + L1(0.1) @ FiniteDifference()
    trained = Minimize(schedule=Learned(3), tol=0)
    checked = Minimize(schedule=trained.schedule, max_iter=3, on_failure="ignore")
    with pytest.warns(UserWarning, match="pass zeros shaped like x as warm_start"):
        checked(objective)
    torch.testing.assert_close(checked.solve(objective, warm_start=0 * y).x, trained(objective))


def test_an_offset_lets_no_start_pass_for_another_weight():
    series, jumps = torch.randn(50).double().cumsum(0), torch.eye(50).double().diff(n=2, dim=0)
    layer, fit = Minimize(), SquaredDistance(series + 1e8)
    found = layer.solve(fit + L1(2.0) @ jumps, warm_start=layer.solve(fit + L1(1.0) @ jumps))
    expected = layer(SquaredDistance(series) + L1(2.0) @ jumps)
    torch.testing.assert_close(found.x - 1e8, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("robust", [False, True])
def test_kinks_on_a_cycle_do_not_put_the_gradient_of_a_target_in_doubt(robust):
    y, K = torch.rand(6, 6).double().requires_grad_(), Convolution(torch.rand(3, 3).double() / 4)
    D, layer = FiniteDifference(boundary="neumann"), Minimize(on_failure="raise")

    def solve(y):
        return layer((L1().shifted(y) if robust else SquaredDistance(y) @ K) + L1(0.3) @ D)

    assert torch.autograd.gradcheck(solve, y, eps=1e-5, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize("size", [0.5, 1.5, 3.0])
def test_a_prox_that_branches_passes_on_its_gradient(size):
    radius = torch.tensor(size, dtype=torch.float64, requires_grad=True)
    ball = Prox(lambda v, _: v if v.norm() <= radius else v * (radius / v.norm()), ndim=2)
    x = Minimize()(
        SquaredDistance(1 + torch.rand(6, 6).double()) + L1(0.1) @ FiniteDifference() + ball
    )
    (slope,) = torch.autograd.grad(x.square().sum(), radius)
    assert slope.item() == pytest.approx(2 * size, rel=1e-3)


def test_a_prox_may_answer_in_a_wider_dtype():
    y, weight, D = torch.rand(5, 6), torch.ones(1).double(), FiniteDifference()
    x = Minimize()(SquaredDistance(y) + L1(0.1) @ D + Prox(lambda v, t: v / (1 + t * weight)))
    torch.testing.assert_close(x, TVDenoise(0.05, tol=1e-7)(y / 2), atol=1e-4, rtol=0)


def test_a_group_norm_without_weight_leaves_tiny_data_alone():
    y, layer = 1e-25 * torch.rand(5, 6), Minimize(tol=0, max_iter=20)
    groups, entries = (SquaredDistance(y) + g @ FiniteDifference() for g in (GroupL2(0.0), L1(0.0)))
    torch.testing.assert_close(layer(groups), layer(entries), atol=1e-30, rtol=0)
