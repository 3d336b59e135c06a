import cvxpy as cp
import pytest
import torch
from cases import both_modes
from references import (
    array,
    assert_gradients_match_differences,
    close,
    minimize,
    rand,
    randn,
    total_variation,
)

from examples.sample_data import photos, with_noise
from torchpd import TVDenoise, TVReconstruct, functional
from torchpd.operators import Convolution, Mask

SHAPE = (6, 8)
OPERATORS = {
    "blur": lambda: Convolution(torch.tensor([[0.1, 0.2, 0], [0, 0.6, 0.1]]).double()),
    "weights": lambda: Mask(0.2 + rand(*SHAPE)),
    "holes": lambda: Mask(rand(*SHAPE) < 0.7),
    "callables": lambda: (
        lambda x: x[..., ::2] + x[..., 1::2],
        lambda y: y.repeat_interleave(2, -1),
    ),
}


def assert_minimizes(x, measured, apply, weight, **variant):
    """For one problem, of shape (channels, *SHAPE)."""
    matrix = apply(torch.eye(x.numel()).double().unflatten(1, x.shape)).flatten(1).T
    variable = cp.Variable((len(x), x[0].numel()))
    misfit = array(matrix) @ cp.vec(variable, order="C") - array(measured).ravel()
    groups = (
        [variable]
        if variant.get("couple_channels")
        else [variable[i : i + 1] for i in range(len(x))]
    )
    objective = cp.sum_squares(misfit) / 2 + sum(
        total_variation(g, SHAPE, weight, **variant) for g in groups
    )
    best = minimize(objective)
    variable.value = array(x.flatten(1))
    assert objective.value <= best * (1 + 1e-6)


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"boundary": "neumann", "isotropic": True},
        {"method": "linearized", "couple_channels": True},
        {"method": "fft", "axis_weights": (2, 1)},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", OPERATORS)
def test_against_clarabel(name, variant):
    operator = OPERATORS[name]()
    apply = operator[0] if name == "callables" else operator
    measured = apply(rand(1, 2, *SHAPE))
    x = functional.tv_reconstruct(measured, operator, 0.02, tol=1e-8, **variant)
    assert_minimizes(x[0], measured[0], apply, 0.02, **variant)


def test_a_deepinv_physics_that_mixes_channels():
    deepinv = pytest.importorskip("deepinv")
    physics = deepinv.physics.Decolorize(device=torch.get_default_device())
    measured = physics.A(torch.rand(2, 3, *SHAPE))
    x = TVReconstruct(0.02, tol=2e-6)(measured, physics)
    assert x.shape == (2, 3, *SHAPE)
    # All of the grey image's variation goes into the channel that it weighs most.
    weight = 0.02 / physics.A_adjoint(torch.ones(1, 1, 1, 1)).max()
    close(physics.A(x), TVDenoise(weight, tol=1e-10)(measured.double()), 1e-4)


@both_modes
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", [Convolution, Mask])
def test_gradients(kind, isotropic, backward):
    layer = TVReconstruct(1.0, isotropic=isotropic, tol=1e-11, backward=backward)
    tensor = (
        0.5 + rand(4, 5)
        if kind is Mask
        else 0.1 * rand(2, 3, 3) + torch.diag(torch.tensor([0, 0.7, 0]))
    )
    inputs = rand(2, 4, 5), tensor, 0.02 + 0.04 * rand(1, 4, 5)
    assert_gradients_match_differences(
        lambda y, k, w: layer(y, kind(k), w), inputs, step=1e-5, rtol=2e-3
    )


def test_inpainting_has_gradients_although_missing_pixels_are_not_unique():
    mask, layer = rand(8, 8) < 0.6, TVReconstruct(1.0, tol=1e-11)
    inputs = rand(8, 8), torch.tensor(0.05).double()
    assert_gradients_match_differences(
        lambda y, w: mask * layer(y, Mask(mask), w), inputs, step=1e-5, rtol=2e-3
    )
    image = inputs[0].requires_grad_()
    TVReconstruct(0.05)(image, Mask(mask)).backward(randn(8, 8))
    assert image.grad.abs().max() < 100


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (1e-3, 0), (1, 1000)])
def test_units_change_neither_accuracy_nor_effort(scale, offset):
    blur = Convolution(torch.ones(3, 3) / 9)
    measured = with_noise(blur(photos(24, ["camera"])), 0.02)
    plain, moved = (
        TVReconstruct(0.02 * s).solve(s * measured + o, blur) for s, o in ((1, 0), (scale, offset))
    )
    close((moved.x - offset) / scale, plain.x, 3e-3)
    assert abs(moved.iterations - plain.iterations) <= 0.4 * plain.iterations


def test_extreme_weights():
    image, mask = torch.rand(9, 10), Mask(torch.ones(9, 10))
    close(TVReconstruct(0.0)(image, mask), image, 1e-3)
    close(TVReconstruct(1e6)(image, mask), image.mean(), 1e-3)
    close(
        TVReconstruct(0.1)(torch.full_like(image, 0.3), Convolution(torch.ones(3, 3) / 9)),
        0.3,
        1e-5,
    )


@both_modes
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_excluded_pixels_do_not_count(bad, backward):
    keep, image = rand(5, 6) < 0.7, rand(5, 6)

    def run(filler):
        measured = torch.where(keep, image, filler).requires_grad_()
        mask = keep.double().requires_grad_()
        x = TVReconstruct(0.05, tol=1e-3, backward=backward)(measured, Mask(mask))
        return x, *torch.autograd.grad((keep * x).square().sum(), (measured, mask))

    for found, expected in zip(run(bad), run(0.0), strict=True):
        close(found, expected, 0)
    image[tuple(keep.nonzero()[0])] = bad
    assert TVReconstruct(0.05, on_failure="ignore")(image, Mask(keep)).isnan().all()
