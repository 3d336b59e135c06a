"""Default options in float32 on photos, against the dense reference."""

from unittest import mock

import numpy as np
import pytest
import torch
from inverse_problems import modality
from references import close

from benchmarks.exact_reconstruction import errors, exact, matrix_of
from examples.sample_data import photos, with_noise
from torchpd import ConvergenceWarning, TVReconstruct
from torchpd.operators import Convolution, Function

LIMITS = [1e-3, 0.03, 0.03, 0.01]  # in the order of `errors`


def resized(name, size):
    return torch.nn.functional.interpolate(photos(288, [name]), size=size, mode="area")


def gaussian_blur(sigma):
    bell = torch.signal.windows.gaussian(2 * int(3 * sigma) + 1, std=sigma)
    return Convolution(bell.outer(bell) / bell.sum() ** 2)


def measuring(kind, size):
    """The operator and a usual weight. A number is the width of a blur."""
    if not isinstance(kind, str):
        return gaussian_blur(kind), 0.003
    parameters, operator, weight = modality(kind, size, 50 if kind.startswith("comp") else None)
    K = operator(parameters.float())
    return (Function(K, lambda y: K.adjoint(y).real) if kind == "MRI" else K), weight


def differentiated(measured, K, weight, clean, **keywords):
    leaves = measured.clone().requires_grad_(), torch.full_like(clean, weight).requires_grad_()
    x = TVReconstruct(1.0, **keywords)(leaves[0], K, leaves[1])
    of_measured, of_weight = torch.autograd.grad(x, leaves, x.detach() - clean)
    return x, torch.view_as_real(of_measured) if measured.is_complex() else of_measured, of_weight


def widened_matrix(K, shape):
    def wide(x):
        image = K(x.float().to(torch.get_default_device())).cpu()
        return image.to(torch.promote_types(image.dtype, torch.float64))

    return matrix_of(wide, shape)


def reference(measured, K, weight, clean, **variant):
    real = torch.view_as_real(measured) if measured.is_complex() else measured
    y, target = real.double().cpu().numpy().ravel(), clean[0, 0].double().cpu().numpy()
    shape = target.shape
    return exact(widened_matrix(K, shape), y, weight, lambda x: x - target, shape, **variant)


def assert_accurate(kind, name, size, method="auto", limits=LIMITS, **variant):
    clean, (K, weight) = resized(name, size), measuring(kind, size)
    measured, loss = K(clean), variant.get("loss")
    measured = measured + 0.01 * torch.randn_like(measured)
    weight *= {"l1": 100, "poisson": 2}.get(loss, 1)
    found = differentiated(measured, K, weight, clean, method=method, **variant)
    found_errors = errors(found, reference(measured, K, weight, clean, **variant))
    assert all(np.less_equal(found_errors, limits)), found_errors


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("loss", ["squares", "l1", "poisson"])
@pytest.mark.slow(keep_every=4)
def test_the_reference_matches_its_own_differences(loss, isotropic):
    clean, blur = resized("camera", 12), gaussian_blur(0.7)
    K, target = widened_matrix(blur, (12, 12)), clean[0, 0].double().cpu().numpy()
    y = with_noise(blur(clean) + 0.1, 0.02).double().cpu().numpy().ravel()
    weight, random = np.full((12, 12), 0.4 if loss == "l1" else 0.01), np.random.default_rng(0)
    moves = random.normal(size=y.shape), weight * random.normal(size=weight.shape)

    def solved(along_y=0.0, along_weight=0.0):
        moved = y + along_y * moves[0], weight + along_weight * moves[1]
        return exact(K, *moved, lambda x: x - target, (12, 12), isotropic=isotropic, loss=loss)

    for name, grad, move in zip(("along_y", "along_weight"), solved()[1:], moves, strict=True):
        ahead, behind = (((solved(**{name: h}).x - target) ** 2).sum() / 2 for h in (1e-6, -1e-6))
        assert (grad * move).sum() == pytest.approx((ahead - behind) / 2e-6, rel=2e-3, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "name", "isotropic"),
    [
        (2.0, "camera", False),
        (2.2, "camera", True),
        (3.0, "astronaut", False),
        (3.0, "coins", True),
        ("inpainting", "chelsea", True),
        ("MRI", "astronaut", False),
        ("MRI", "moon", True),
        ("CT", "rocket", True),
        ("super-resolution", "coins", False),
        ("super-resolution", "chelsea", True),
    ],
)
@pytest.mark.slow(keep_every=3)
def test_squares(kind, name, isotropic):
    assert_accurate(kind, name, 32, isotropic=isotropic)


def test_ct_whose_weights_gradients_nearly_cancel():
    """The map's gradient is 0.4% off and its sum 1.0%, which is held to the manual's 3%."""
    assert_accurate("CT", "camera", 32, limits=[*LIMITS[:-1], 0.03], isotropic=False)


@pytest.mark.parametrize("seed", range(4))
def test_few_random_rows(seed):
    torch.manual_seed(seed)
    assert_accurate("compressed sensing", "camera", 14)


@pytest.mark.parametrize(("loss", "isotropic"), [("l1", True), ("poisson", False)])
@pytest.mark.slow(keep_every=2)
def test_other_losses(loss, isotropic):
    assert_accurate(1.5, "chelsea", 24, loss=loss, isotropic=isotropic)


@pytest.mark.parametrize(("method", "kind"), [("fft", 2.0), ("linearized", "inpainting")])
def test_the_methods_of_algorithm_2(method, kind):
    assert_accurate(kind, "camera", 24, method, isotropic=kind == "inpainting")


@pytest.mark.parametrize("method", ["auto", "fft", "linearized"])
def test_every_method_warns_of_a_gradient_that_it_cannot_settle(method):
    clean, blur = resized("camera", 16), gaussian_blur(1.5)
    with pytest.warns(ConvergenceWarning, match="backward_max_iter"):
        measured = with_noise(blur(clean), 0.01)
        differentiated(measured, blur, 0.003, clean, method=method, backward_max_iter=10)


def test_a_sample_does_not_depend_on_its_batch():
    clean = torch.cat([resized(name, 24) for name in ("camera", "moon", "grass", "coins")])
    blur = gaussian_blur(2.0)
    measured = with_noise(blur(clean), 0.01)
    together = differentiated(measured, blur, 0.003, clean)
    for whole, own in zip(
        together, differentiated(measured[:1], blur, 0.003, clean[:1]), strict=True
    ):
        close(whole[:1], own, 0.01 * own.abs().max().item())


def test_a_solution_that_is_free_to_move_gives_a_warning_and_a_modest_gradient():
    torch.manual_seed(511669)
    clean, (K, weight) = resized("coins", 24), measuring("MRI", 24)
    measured = K(clean) + 0.01 * torch.randn_like(K(clean))
    with pytest.warns(ConvergenceWarning, match="not unique"):
        assert differentiated(measured, K, weight, clean)[1].abs().max() < 100


def test_the_backward_pass_finds_the_spectrum_of_a_function_beside_neumann_differences():
    clean, blur = resized("camera", 48), gaussian_blur(2.0)
    measured = (blur(clean) + 0.02 * torch.randn_like(clean)).requires_grad_()
    layer = TVReconstruct(0.002, isotropic=True, boundary="neumann")
    x = layer(measured, (blur.apply, blur.adjoint))
    with mock.patch("torchpd._sums.derivative.linear.minres", side_effect=AssertionError):
        (x - clean).square().sum().backward()  # the slow fallback, which a bound by the norm needs
    (expected,) = torch.autograd.grad((layer(measured, blur) - clean).square().sum(), measured)
    assert (measured.grad - expected).norm() < 0.03 * expected.norm()
