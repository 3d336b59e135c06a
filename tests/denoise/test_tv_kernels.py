"""The fused kernels against the torch path. CI runs this file again with bounds checks on."""

import os

import numpy as np
import pytest
import torch
from references import close, rand

import torchpd
from torchpd._denoise.cpu import driver, small, work
from torchpd._denoise.cpu.driver import Driver
from torchpd._denoise.cpu.work import work_of
from torchpd._denoise.problem.geometry import Geometry
from torchpd._denoise.problem.projections import Ball
from torchpd._denoise.solve.steps import Window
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
@pytest.mark.slow(keep_every=3)
def test_every_row_length(shape, boundary):
    weight = 0.2 * rand(2, *shape)
    assert_backends_agree(
        rand(2, *shape), weight, 1e-10, isotropic=True, boundary=boundary, tol=0, max_iter=25
    )
    options = {"boundary": boundary, "method": "linearized", "tol": 1e-10}
    assert_backends_agree(rand(2, *shape), weight, 1e-6, **options)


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
@pytest.mark.slow(keep_every=3)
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
@pytest.mark.parametrize(("shape", "ndim"), [((3, 331, 301), 2), ((1, 37, 61, 87), 3)])
@pytest.mark.slow(keep_every=3)
def test_wavefronts_and_bands_on_two_threads(two_threads, shape, ndim, boundary):
    options = {"ndim": ndim, "isotropic": True, "boundary": boundary, "tol": 0, "max_iter": 53}
    signal, weight = rand(*shape), 0.2 * rand(*shape)
    fused, plain = (
        torchpd.TVDenoise(weight, backend=b, **options).solve(signal) for b in ("auto", "torch")
    )
    close(fused.x, plain.x, 1e-11)
    close(fused.residual, plain.residual, 0, 1e-8)


@pytest.mark.parametrize("method", ["chains", "linearized"])
def test_one_problem_on_two_threads_is_solved_as_on_one(two_threads, method):
    signal, layer = rand(3, 470, 450), torchpd.TVDenoise(0.2, method=method, tol=1e-3)
    shared = layer.solve(signal)
    torch.set_num_threads(1)
    for one, other in zip(shared, layer.solve(signal), strict=True):
        close(one, other, 1e-12)


@pytest.mark.parametrize("variant", [{}, {"isotropic": True, "upper": 0.6}], ids=str)
@pytest.mark.slow(keep_every=2)
def test_interleaved_planes_are_solved_as_they_are_alone(two_threads, variant):
    signal, upstream = rand(2, 1203, 5, 7).unbind()
    weight, layer = (
        0.01 + 0.1 * rand(1203, 1, 1),
        torchpd.TVDenoise(1, on_failure="ignore", **variant),
    )
    signal[5, 2, 3] = torch.nan

    def solved(part):
        leaf = signal[part].clone().requires_grad_()
        solution = layer.solve(leaf, weight[part])
        return *solution, *torch.autograd.grad(solution.x, leaf, upstream[part])

    together = solved(slice(None))
    assert len(together[3].unique()) > 3
    for part in (slice(2, 9), slice(1196, None)):
        for one, other in zip(together, solved(part), strict=True):
            torch.testing.assert_close(one[part], other, atol=1e-9, rtol=0, equal_nan=True)


@pytest.mark.parametrize("options", [{"tol": 0, "max_iter": 1100}, {}, {"max_iter": 30}], ids=str)
@pytest.mark.parametrize("weight_shape", [(), (3, 1, 1, 1), (1, 1, 1, 11)], ids=str)
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.cpu_only
def test_small_solves_equal_the_general_route(monkeypatch, options, weight_shape, coupled):
    """To the last bit, so that the size of a batch changes no answer."""
    signal, weight = 7 + 3 * torch.rand(3, 2, 9, 11), 0.1 + torch.rand(weight_shape)
    layer = torchpd.TVDenoise(weight, couple_channels=coupled, on_failure="ignore", **options)
    found, taken = layer.solve(signal), []
    monkeypatch.setattr("torchpd._denoise.cpu.solve_small", lambda *args: taken.append(args))
    for one, other in zip(found, layer.solve(signal), strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=0)
    assert small.solve_small(*taken[0])[1] is None


def test_steps_are_shared_until_the_schedule_changes(monkeypatch):
    def layer(gamma):
        return torchpd.TVDenoise(0.1, tol=0, max_iter=5, schedule=Accelerated(gamma=gamma))

    signal, changed = rand(9, 10), layer(0.05)
    expected, before = layer(0.01)(signal), changed(signal)
    changed.schedule.gamma = 0.01
    assert torch.equal(changed(signal), expected) and not torch.equal(before, expected)
    monkeypatch.delattr("torchpd._denoise.solve.steps.Steps")
    monkeypatch.delattr(torch, "arange")
    changed(rand(2, 5, 6))


def test_geometry_is_checked_when_set():
    layer, signal = torchpd.TVDenoise(0.1), rand(3, 4, 5)
    for name, value in {"ndim": 4, "boundary": "wrap", "axis_weights": (1, -1)}.items():
        with pytest.raises(ValueError, match=name):
            setattr(layer, name, value)
    layer.axis_weights = [1, 2, 3]
    with pytest.raises(ValueError, match="must hold ndim=2"):
        layer(signal)
    layer.ndim = 3
    close(layer(signal), torchpd.TVDenoise(0.1, ndim=3, axis_weights=(1, 2, 3))(signal), 0)


@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="needs NUMBA_BOUNDSCHECK=1")
def test_bounds_checks_reach_the_vector_code():
    data = torch.rand(1, 1, 4, 20, device="cpu")
    ball = Ball(Geometry((1.0, 1.0), True, True, False), data[..., :1, :1])
    x, flow, carried = (np.zeros(size, np.float32) for size in (80, 159, 160))
    short = work.work_of(ball, data)._replace(x=x, flow=flow, carried=carried)
    window = Window(np.ones((1, 8), np.float32), 1, driver.NO_STOPS)
    with pytest.raises(IndexError):
        driver.Driver(short, False).advance(window)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("side", [7, 20])
def test_feature_maps_in_chunks_equal_single_planes(two_threads, side, isotropic):
    """Among them are empty planes, faint ones that the chunks decline, and one with a NaN."""
    count = 70_000 // side**2
    maps = (
        torch.randn(count, side, side).relu()
        * torch.tensor([1, 0, 1e-3, 5]).repeat(count)[:count, None, None]
    )
    maps[5, 2, 2], upstream = torch.nan, torch.randn(count, side, side)
    weight = 0.05 + torch.rand(count, 1, 1) / 4
    layer = torchpd.TVDenoise(0.1, isotropic=isotropic, on_failure="ignore")

    def solved(part):
        leaves = maps[part].clone().requires_grad_(), weight[part].clone().requires_grad_()
        found = layer.solve(*leaves)
        return found.x, found.status, *torch.autograd.grad(found.x, leaves, upstream[part])

    together = solved(slice(None))
    for index in (0, 1, 2, 5, count - 1):
        for one, other in zip(together, solved(slice(index, index + 1)), strict=True):
            torch.testing.assert_close(one[index], other[0], atol=2e-4, rtol=1e-4, equal_nan=True)


@pytest.mark.cpu_only
@pytest.mark.parametrize(("count", "side", "is_split"), [(8, 256, False), (1, 1024, True)])
def test_many_threads_share_only_a_large_problem(count, side, is_split):
    ball = Ball(Geometry((1.0, 1.0), True, True, False), torch.ones(count, 1, 1, 1))
    driver = Driver(work_of(ball, torch.zeros(count, 1, side, side)), chains=False, threads=16)
    assert (driver._threads_per_unit(100, count) > 1) == is_split
