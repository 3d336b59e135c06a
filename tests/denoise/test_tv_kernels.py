"""The fused kernels against the torch path. CI runs this file again with bounds checks on."""

import os

import numpy as np
import pytest
import torch
from references import close, rand

import torchpd
from torchpd._denoise.cpu import sweep
from torchpd._denoise.geometry import Geometry
from torchpd._denoise.projections import Ball
from torchpd.schedules import Accelerated, Learned

pytestmark = pytest.mark.filterwarnings("error:torchpd. the fused kernel")


def assert_backends_agree(signal, weight, atol, warm_start=None, **options):
    results, upstream = [], torch.randn_like(signal)
    for backend in ("auto", "torch"):
        layer = torchpd.TVDenoise(1.0, backend=backend, **options)
        leaves = signal.clone().requires_grad_(), weight.clone().requires_grad_()
        solution = layer.solve(*leaves, warm_start=warm_start)
        grads = torch.autograd.grad(solution.x, (*leaves, *layer.parameters()), upstream)
        results.append((*solution, *grads))
    for fused, plain in zip(*results, strict=True):
        close(fused, plain, atol, atol)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 8), (2, 9), (7, 1), (5, 16), (3, 17), (40, 33)])
def test_every_row_length(shape, boundary):
    weight = 0.2 * rand(2, *shape)
    assert_backends_agree(
        rand(2, *shape), weight, 1e-10, isotropic=True, boundary=boundary, tol=0, max_iter=25
    )
    assert_backends_agree(rand(2, *shape), weight, 1e-6, boundary=boundary, tol=1e-10)


@pytest.mark.parametrize(
    "variant",
    [
        {"ndim": 1},
        {"axis_weights": (2, 0.5), "couple_channels": True},
        {"isotropic": True, "couple_channels": True, "boundary": "neumann"},
        {"ndim": 3, "isotropic": True},
    ],
    ids=str,
)
def test_the_reverse_pass_with_a_learned_schedule(variant):
    schedule = Learned(6).double()
    for parameter in schedule.parameters():
        parameter.data.normal_(0, 0.1)
    options = {"schedule": schedule, "backward": "unrolled", "tol": 0, "max_iter": 11}
    assert_backends_agree(rand(2, 3, 5, 11), 0.2 * rand(2, 1, 5, 11), 1e-10, **options, **variant)


def test_the_reverse_pass_with_a_warm_start_and_problems_that_stop_apart():
    signal, weight = rand(3, 9, 10), torch.tensor([0.01, 0.1, 0.3]).double().view(3, 1, 1)
    start = torchpd.TVDenoise(0.05).solve(signal)
    assert len(torchpd.TVDenoise(weight).solve(signal).iterations.unique()) == 3
    assert_backends_agree(signal, weight, 1e-9, start, backward="unrolled")


@pytest.mark.parametrize("schedule", [None, Accelerated()])
def test_float32(schedule):
    signal, weight = torch.rand(2, 20, 37), torch.tensor(0.1)
    assert_backends_agree(
        signal, weight, 2e-3, isotropic=True, tol=0, max_iter=30, schedule=schedule
    )


def test_each_iterate():
    signal, seen = rand(9, 10), {"auto": [], "torch": []}
    for backend, steps in seen.items():
        torchpd.TVDenoise(0.1, backend=backend, tol=0, max_iter=170).solve(
            signal, callback=steps.append
        )
    for fused, plain in zip(*seen.values(), strict=True):
        close(fused.x, plain.x, 1e-12)
        close(fused.dual, plain.dual, 1e-11)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize(("shape", "ndim"), [((3, 331, 301), 2), ((1, 67, 40, 37), 3)])
def test_wavefronts_and_bands_on_two_threads(two_threads, shape, ndim, boundary):
    options = {"ndim": ndim, "isotropic": True, "boundary": boundary, "tol": 0, "max_iter": 53}
    signal, weight = rand(*shape), 0.2 * rand(*shape)
    fused, plain = (
        torchpd.TVDenoise(weight, backend=b, **options).solve(signal) for b in ("auto", "torch")
    )
    close(fused.x, plain.x, 1e-11)
    close(fused.residual, plain.residual, 0, 1e-8)


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="needs NUMBA_BOUNDSCHECK=1")
def test_bounds_checks_reach_the_vector_code():
    data = torch.rand(1, 1, 4, 20, device="cpu")
    sweeper = sweep.Sweeper(
        Ball(Geometry((1.0, 1.0), True, True, False), data[..., :1, :1]), data, 1
    )
    short = [np.zeros(size, np.float32) for size in (80, 159, 160)]
    work = sweeper.work._replace(x=short[0], flow=short[1], unprojected=short[2])
    with pytest.raises(IndexError):
        sweeper.run(work, np.ones((1, 5), np.float32), sweeper.everything, sweeper.sums)
