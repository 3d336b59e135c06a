"""Anisotropic TV by exact 1-D solves, and what `method="auto"` picks."""

import pytest
import torch
from references import assert_gradients_match_differences, close, rand, tv_denoised

from examples.sample_data import photos, with_noise
from torchpd import Status, TVDenoise
from torchpd.schedules import Accelerated, Constant, Learned

pytestmark = pytest.mark.filterwarnings("error:torchpd. the fused kernel")
boundaries = pytest.mark.parametrize("boundary", ["periodic", "neumann"])


@boundaries
@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (2, 2), (9, 17), (3, 4, 5), (4, 1, 2)])
@pytest.mark.slow(keep_every=3)
def test_against_clarabel(shape, boundary):
    variant = {"boundary": boundary, "axis_weights": (1.5, 0.5, 1)[: len(shape)]}
    layer = TVDenoise(1, ndim=len(shape), method="chains", tol=1e-12, **variant)
    integers = torch.randint(4, (1, *shape)).double(), torch.randint(3, (1, *shape)).double() / 2
    for signal, weight in ((rand(1, *shape), 0.2 * rand(1, *shape)), integers):
        close(layer(signal, weight), tv_denoised(signal, weight[0], **variant), 1e-5)


@boundaries
@pytest.mark.parametrize("shape", [(2, 35, 21), (19, 3, 7), (1, 2, 1100), (1, 5, 9, 10)], ids=str)
def test_the_kernel_takes_the_steps_of_its_twin(shape, boundary):
    """On smooth lines the lanes give up, and each is solved alone."""
    ramp = torch.linspace(0, 1, shape[-1]).double().square().expand(shape)
    options = {"ndim": len(shape) - 1, "boundary": boundary, "method": "chains", "max_iter": 4}
    for signal, weight in (
        (rand(*shape), 0.3 * rand(*shape)),
        (ramp + rand(*shape) / 1e3, rand(*shape) + 2),
    ):
        fused, plain = (
            TVDenoise(weight, tol=0, backend=b, **options).solve(signal) for b in ("auto", "torch")
        )
        close(fused.x, plain.x, 1e-11)
        close(fused.residual, plain.residual, 1e-10, 1e-6)


@pytest.mark.parametrize(
    "schedule", [Constant(beta=2), Accelerated(), Learned(3).double()], ids=str
)
def test_schedules(schedule):
    for parameter in schedule.parameters() if isinstance(schedule, Learned) else ():
        parameter.data.normal_(0, 0.2)
    signal, options = rand(1, 6, 7), {"method": "chains", "schedule": schedule}
    close(TVDenoise(0.1, tol=1e-9, **options)(signal), tv_denoised(signal, 0.1), 1e-4)
    few = [
        TVDenoise(0.1, tol=0, max_iter=4, backend=b, **options)(signal) for b in ("auto", "torch")
    ]
    close(*few, 1e-12)


@pytest.mark.parametrize(
    "options", [{"tol": 1e-13}, {"tol": 0, "max_iter": 3, "backward": "unrolled"}], ids=str
)
def test_gradients(options):
    layer = TVDenoise(1, method="chains", **options)
    assert_gradients_match_differences(layer, (rand(2, 5, 6), 0.03 + 0.1 * rand(2, 5, 6)), 1e-4)


@boundaries
@pytest.mark.parametrize("weight", [0.01, 0.1, 0.5, 2, 10])
@pytest.mark.cpu_only
def test_few_iterations_at_any_weight(weight, boundary):
    images, layer = (
        with_noise(photos(128, ["camera", "moon"])),
        TVDenoise(weight, boundary=boundary),
    )
    found, exact = (
        layer.solve(images),
        TVDenoise(weight, boundary=boundary, tol=1e-9)(images.double()),
    )
    assert found.converged.all() and found.iterations.max() <= 45
    assert (found.x - exact).square().mean((1, 2, 3)).sqrt().max() <= 2e-4
    assert layer.solve(images, warm_start=found).iterations.max() <= 4  # the first check


@pytest.mark.parametrize("weight", [0.1, 0.5])
def test_float32_gradients_on_photos(weight):
    """A jump below the error of x may go unseen, which the weight's gradient barely feels."""

    def gradients(images, **options):
        leaves = images.requires_grad_(), torch.tensor(weight).to(images).requires_grad_()
        return torch.autograd.grad(
            (TVDenoise(1, **options)(*leaves) - clean).square().sum(), leaves
        )

    noisy = with_noise(clean := photos(96, ["camera", "chelsea"]))
    exact = gradients(noisy.double(), method="linearized", tol=1e-12)
    close(gradients(noisy)[1], exact[1], 0, 5e-3)
    assert (gradients(noisy, tol=2e-7)[0] - exact[0]).norm() <= 5e-3 * exact[0].norm()


@pytest.mark.parametrize(
    "options",
    [{"tol": 0, "max_iter": 9}, {"backward": "unrolled"}, {"schedule": Accelerated()}],
    ids=str,
)
@pytest.mark.parametrize("variant", [{"ndim": 1}, {}, {"isotropic": True}], ids=str)
def test_auto_keeps_the_stencil_where_the_iterates_matter(options, variant):
    signal = rand(96, 96)
    found = [
        TVDenoise(0.2, method=m, **{"tol": 1e-3} | options, **variant)(signal)
        for m in ("auto", "linearized")
    ]
    assert torch.equal(*found)


@pytest.mark.parametrize(
    "variant", [{"boundary": "neumann"}, {"lower": 0.3, "backend": "torch"}], ids=str
)
def test_a_coarse_start_saves_iterations_for_the_heavy_problems_alone(variant):
    images = with_noise(photos(141, ["camera", "camera"]))[..., :131]
    weight = torch.tensor([0.03, 1.5]).view(2, 1, 1, 1)
    found, plain = (
        TVDenoise(weight, isotropic=True, method=m, tol=1e-4, **variant).solve(images)
        for m in ("auto", "linearized")
    )
    assert found.iterations[1] <= 0.7 * plain.iterations[1]
    assert torch.equal(
        found.x[:1], TVDenoise(0.03, isotropic=True, tol=1e-4, **variant)(images[:1])
    )
    assert (found.x - plain.x).square().mean().sqrt() < 3e-4


@pytest.mark.parametrize("weight", [1e-13, 1e-8, 1e-5])
@pytest.mark.cpu_only
def test_weights_near_rounding(weight):
    step = (torch.arange(20) > 9).float().expand(20, 20)
    found = TVDenoise(weight, max_iter=30).solve(torch.stack([torch.rand(20, 20), step]))
    assert found.converged.all()
    signal = rand(6, 7)
    slope = (TVDenoise(weight, method="linearized", tol=0, max_iter=300)(signal) - signal) / weight
    close((TVDenoise(weight)(signal) - signal) / weight, slope, 1e-2)


@pytest.mark.parametrize("shape", [(190, 190), (33, 33, 33)], ids=str)
@pytest.mark.cpu_only
def test_auto_takes_chains_at_any_size_and_weight(shape):
    signal, weight = torch.rand(3, *shape), torch.tensor([0.3, 0.01, 0.3])
    signal[2, 0, 0] = torch.nan
    options = {"ndim": len(shape), "on_failure": "ignore"}
    auto, chains = (
        TVDenoise(weight.view(3, *[1] * len(shape)), method=m, **options).solve(signal)
        for m in ("auto", "chains")
    )
    for found, expected in zip(auto, chains, strict=True):
        assert torch.equal(found[:2], expected[:2])
    assert auto.x[2].isnan().all() and auto.converged.tolist() == [True, True, False]


def test_without_kernels_auto_takes_chains_only_in_one_dimension():
    signal = rand(9, 10)
    assert TVDenoise(0.1, ndim=1, backend="torch").solve(signal).iterations.max() == 1
    auto, stencil = (TVDenoise(0.1, backend="torch", method=m) for m in ("auto", "linearized"))
    assert torch.equal(auto(signal), stencil(signal))


def test_a_warm_start_that_overflows_is_reported():
    signal = rand(2, 1100) / 1e3
    layer = TVDenoise(1e-4, method="chains", tol=0, max_iter=3)
    found = layer.solve(signal, warm_start=1e308 * (rand(2, 1100) - 0.5))
    assert found.status == Status.NOT_FINITE
