import pytest
import torch
from cases import both_modes
from references import assert_gradients_match_differences, close, rand, randn

import torchpd
from examples.sample_data import PHOTOS, photos, with_noise
from torchpd import Solution, TVDenoise
from torchpd._denoise.cpu import regions as cpu_regions
from torchpd._denoise.derivative import regions
from torchpd._denoise.pipeline import TVData
from torchpd._denoise.problem.projections import Ball

VARIANTS = [
    {"ndim": 1},
    {"boundary": "neumann", "axis_weights": (0.5, 2)},
    {"isotropic": True},
    {"isotropic": True, "couple_channels": True, "boundary": "neumann"},
    {"couple_channels": True},
    {"ndim": 3},
    {"ndim": 3, "isotropic": True, "boundary": "neumann"},
    {"method": "fft"},
    {"method": "fft", "isotropic": True, "boundary": "neumann"},
    {"backend": "torch"},
]


@both_modes
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.slow(keep_every=3)
def test_against_finite_differences(variant, backward):
    layer = TVDenoise(1.0, tol=1e-13, backward=backward, **variant)
    inputs = rand(2, 2, 4, 5), 0.03 + 0.1 * rand(2, 1, 4, 5)
    assert_gradients_match_differences(layer, inputs, step=1e-5, rtol=1e-3)


@both_modes
@pytest.mark.parametrize("shape", [(), (1, 2, 1, 1), (2, 1, 1, 5)])
def test_shared_weights_sum_their_gradient(shape, backward):
    layer = TVDenoise(1.0, tol=1e-13, backward=backward)
    assert_gradients_match_differences(
        layer, (rand(2, 2, 4, 5), 0.1 + 0.05 * rand(shape)), rtol=1e-3
    )


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_unrolling_differentiates_the_iterations_that_ran(backend):
    layer = TVDenoise(1.0, isotropic=True, tol=0, max_iter=7, backward="unrolled", backend=backend)
    assert_gradients_match_differences(
        layer, (rand(2, 5, 6), 0.1 + 0.05 * rand(2, 5, 6)), rtol=1e-7
    )


@both_modes
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("isotropic", [False, True])
def test_constant_images_and_zero_weight(isotropic, backend, backward):
    layer = TVDenoise(1.0, isotropic=isotropic, backend=backend, backward=backward)

    def gradients(image, weight, upstream):
        leaves = image.requires_grad_(), torch.tensor(weight, dtype=image.dtype, requires_grad=True)
        return torch.autograd.grad(layer(*leaves), leaves, upstream)

    upstream, image = randn(6, 7), rand(6, 7)
    for weight in (0.0, 0.1):
        of_image, of_weight = gradients(torch.full_like(image, 0.3), weight, upstream)
        assert of_image.isfinite().all() and of_weight == 0
        if backward == "implicit":
            close(of_image, upstream.mean() if weight else upstream, 1e-6)
    of_image, of_weight = gradients(image, 0.0, upstream)
    close(of_image, upstream, 1e-9)
    close(of_weight, ((layer(image, 1e-7) - image) * upstream).sum() / 1e-7, 1e-3, 1e-3)


def test_a_backward_solve_that_stops_early_is_reported():
    image = rand(16, 16).requires_grad_()
    x = TVDenoise(0.2, isotropic=True, backward_max_iter=2)(image)
    with pytest.warns(torchpd.ConvergenceWarning, match="backward_max_iter"):
        x.backward(randn(16, 16))


def test_a_learned_weight_trains_and_stays_positive():
    layer, image = TVDenoise(0.1, learn_weight=True), torch.rand(8, 8)
    optimizer = torch.optim.SGD(layer.parameters(), lr=1e9)
    for _ in range(2):
        optimizer.zero_grad()
        (layer(image) - image).square().sum().backward()
        optimizer.step()
    assert 0 < layer.weight < 1e-6


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("variant", [{"ndim": 1}, {}, {"isotropic": True}], ids=str)
def test_a_saturated_flow_without_a_jump(variant, backend):
    """On a constant periodic signal, any flow that goes round in circles is optimal."""
    layer = TVDenoise(0.5, backend=backend, method="linearized", **variant)
    image = torch.zeros((3, 4)[-layer.ndim :], dtype=torch.float64, requires_grad=True)
    start = layer.solve(image)
    circling = torch.full_like(start.dual, 0.5**1.5 if layer.isotropic else 0.5)
    solution = layer.solve(image, warm_start=start._replace(dual=circling))
    close(solution.dual, circling, 1e-12)
    upstream = torch.randn_like(image)
    close(torch.autograd.grad(solution.x, image, upstream)[0], upstream.mean(), 1e-5)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_plateau_on_a_staircase_moves_as_one(dtype, backend):
    stairs = torch.tensor([0, 3, 3, 3, 7, 7, 12], dtype=dtype, requires_grad=True)
    x = TVDenoise(0.5, ndim=1, boundary="neumann", backend=backend)(stairs)
    found = torch.autograd.grad(x, stairs, torch.arange(7).to(x))[0]
    close(found, [0, 2, 2, 2, 4.5, 4.5, 6], 0.03)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("variant", [{"ndim": 1}, {}, {"isotropic": True}], ids=str)
@pytest.mark.slow(keep_every=4)
def test_integer_signals_against_one_sided_differences(variant, backend):
    shape = (40, 8) if variant.get("ndim") else (40, 2, 3)
    inputs = torch.randint(4, shape).double(), torch.randint(1, 4, shape).double() / 4
    exact = TVDenoise(1.0, tol=1e-14, boundary="neumann", **variant)
    layer = TVDenoise(1.0, tol=1e-10, boundary="neumann", backend=backend, **variant)
    leaves, upstream = [tensor.clone().requires_grad_() for tensor in inputs], randn(*shape)
    for index, grad in enumerate(torch.autograd.grad(layer(*leaves), leaves, upstream)):
        direction, slopes = randn(*shape), []
        for step in (1e-4, -1e-4):
            moved = [tensor + step * direction * (i == index) for i, tensor in enumerate(inputs)]
            slopes.append((exact(*moved) - exact(*inputs)) / step)
        smooth = (slopes[0] - slopes[1]).flatten(1).abs().amax(1) < 1e-2
        errors = (grad * direction - slopes[0] * upstream).flatten(1).sum(1)
        assert smooth.sum() >= 10
        close(errors[smooth], 0, 2e-2)


@pytest.mark.parametrize(("backend", "weight"), [("auto", 0.1), ("auto", 0.5), ("torch", 0.5)])
def test_the_default_anisotropic_gradient_of_photos_is_within_a_percent(backend, weight):
    clean = photos(96, PHOTOS[:4])
    noisy, upstream = with_noise(clean), torch.randn_like(clean)

    def gradients(image, **options):
        leaves = image.requires_grad_(), image.new_tensor(weight, requires_grad=True)
        return torch.autograd.grad(TVDenoise(1, **options)(*leaves), leaves, upstream.to(image))

    exact = gradients(noisy.double(), tol=1e-12)
    for found, expected in zip(gradients(noisy, backend=backend), exact, strict=True):
        assert (found - expected).norm() <= 0.01 * expected.norm()


def pulled_back_noise(noisy, **options):
    leaf = noisy.clone().requires_grad_()
    x = TVDenoise(0.5, isotropic=True, **options)(leaf)
    return torch.autograd.grad(x, leaf, with_noise(torch.zeros_like(x), 1.0, seed=1))[0]


def test_backward_tol_alone_makes_an_isotropic_gradient_accurate():
    noisy = with_noise(photos(32, PHOTOS[:4]))
    wanted = pulled_back_noise(noisy.double(), tol=1e-11, max_iter=10**6)

    def error(**options):
        off = pulled_back_noise(noisy, **options) - wanted
        return (off.flatten(1).norm(dim=1) / wanted.flatten(1).norm(dim=1)).max()

    assert error(backward_tol=1e-4) <= 0.02 < error()
    with pytest.warns(torchpd.ConvergenceWarning, match="backward_max_iter"):
        error(backward_tol=1e-4, backward_max_iter=300)


@pytest.mark.parametrize("module", [cpu_regions, regions], ids=["kernel", "torch"])
def test_a_flow_just_inside_its_bound_parts_no_regions_that_tie(module):
    """Both halves end at the level 1/2, so x is flat, and a gradient gets its mean."""
    image = torch.tensor([0.0, 0.0, 1.0, 1.0], device="cpu").repeat(1, 1, 2, 1)
    flow, zero = image.new_zeros(1, 1, 2, 2, 4), image.new_zeros(1)
    flow[:, :, 1] = -image.new_tensor([0.5, 1 - 8 * torch.finfo().eps, 0.5, 0.0])
    found = Solution(torch.full_like(image, 0.5), flow, zero.long(), zero.long(), zero)
    geometry = TVData(image, zero, 2, 1.0, 1.0, 1.0, False, False, False, True, "auto").geometry()
    grad = module.average_regions(
        Ball(geometry, image.new_ones(1, 1, 1, 1)), image, image, found, False
    )
    close(grad[0], 0.5, 1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("isotropic", [False, True])
def test_unrolled_steps_without_a_weight_are_the_identity_on_flat_regions(isotropic, backend):
    image, upstream = torch.ones(4, 5).tril().requires_grad_(), torch.randn(4, 5)
    options = {"tol": 0, "max_iter": 4, "backward": "unrolled", "backend": backend}
    x = TVDenoise(1, isotropic=isotropic, **options)(image, torch.tensor(0.0))
    torch.testing.assert_close(torch.autograd.grad(x, image, upstream)[0], upstream)
