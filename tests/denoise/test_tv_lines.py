"""The direct solve of 1-D problems."""

import math

import numba
import numpy as np
import pytest
import torch
from references import array, assert_gradients_match_differences, close, rand, randn, tv_denoised

from torchpd import Status, TVDenoise
from torchpd._denoise.cpu import pieces, segments, taut_string

backends = pytest.mark.parametrize("backend", ["auto", "torch"])
boundaries = pytest.mark.parametrize("boundary", ["periodic", "neumann"])
compiled_scan = numba.njit(lambda *arguments: segments.next_knot(*arguments))


def line_memory(size):
    return taut_string.LineMemory.of(size, pieces.LONGEST_PIECE, np.dtype(float))


def hard_signals(size):
    t = torch.arange(size).double()
    walk, plateaus = randn(size).cumsum(0), (t * 5 // size * 7 % 5) + randn(size)
    smooth = t / size, (t / size) ** 2, -((t / size) ** 0.5), (t / size * 30).sin()
    ties = 0 * t + 3, (-1) ** t, t % 7, torch.randint(3, (size,)).double(), (t == size // 3) * 1e6
    return torch.stack([walk, plateaus, *smooth, *ties, (-1) ** t * t / size, 1e9 + randn(size)])


def assert_optimal(signal, weight, found, periodic):
    """The optimality conditions, which need no other solver."""
    x, flow = found.x, -found.dual[:, 0]
    size = 1 + signal.abs().amax(1, keepdim=True) + weight.amax(1, keepdim=True)
    weight = weight.expand_as(x).clone()
    weight[:, -1] *= periodic
    jump = x.roll(-1, 1) - x
    assert found.converged.all() and (found.iterations <= 1).all() and (flow.abs() <= weight).all()
    close((x - signal - flow + flow.roll(1, 1)) / size, 0, 1e-13 * x.shape[1])
    close((flow - weight * jump.sign()) * (jump.abs() > 1e-12 * size), 0, 0)


@backends
@boundaries
@pytest.mark.parametrize("size", [1, 2, 3, 700])
def test_hard_signals_are_solved_exactly(size, boundary, backend):
    signal, layer = hard_signals(size), TVDenoise(1, ndim=1, boundary=boundary, backend=backend)
    maps = 3 * rand(13, size), torch.randint(3, (13, size)).double(), 10 ** (6 * rand(13, size) - 4)
    for weight in (*maps, *(torch.full((1, 1), w).double() for w in (0, 1e-3, 0.5, 1, 20, 1e4))):
        assert_optimal(signal, weight, layer.solve(signal, weight), boundary == "periodic")


@boundaries
def test_long_signals(boundary):
    signal = hard_signals(100_000)
    for weight in (1.0, 100.0, 5000.0):
        layer = TVDenoise(weight, ndim=1, boundary=boundary)
        found = layer.solve(signal)
        assert_optimal(signal, torch.full((1, 1), weight).double(), found, boundary == "periodic")
        narrow = layer.solve(signal[:-1].float())
        assert narrow.converged.all()
        close(narrow.x, found.x[:-1], 1e-5, 1e-6)


@boundaries
@pytest.mark.parametrize("size", [1024, 1025, 5000])
def test_light_weights_on_long_signals(size, boundary):
    """The last noisy signal turns smooth halfway, where it cannot be cut into pieces."""
    noise = randn(3, size) + torch.tensor([[0], [1e6], [0]])
    noise[2, size // 2 :] = 0
    signal, layer = torch.cat([hard_signals(size), noise]), TVDenoise(1, ndim=1, boundary=boundary)
    steps = 0.1 + 0.1 * (torch.arange(size).double() // 300 % 2).expand_as(signal)
    maps = rand(16, size), torch.randint(3, (16, size)).double() / 4, steps
    for weight in (*maps, *(torch.full((1, 1), w).double() for w in (1e-3, 0.25, 0.5))):
        assert_optimal(signal, weight, layer.solve(signal, weight), boundary == "periodic")


def test_noise_under_a_light_weight_is_solved_in_pieces():
    size, solve = 5000, numba.njit(lambda *arguments: pieces.solve_in_pieces(*arguments))
    for weight, expected in ((0.4, True), (4.0, False)):
        given = array(randn(size)), np.full(size, weight)
        memory = line_memory(size)
        found = memory.x, memory.flow
        assert solve(given, size, 0.0, found, memory.ends, memory.buffers) == expected


@boundaries
def test_a_constant_with_errors_of_rounding_counts_as_solved(boundary):
    signal = 0.3 + 2.0**-54 * torch.randint(3, (4, 50)).double()
    for weight in (1e-17, 1.0):
        assert TVDenoise(weight, ndim=1, boundary=boundary).solve(signal).converged.all()


def test_a_monotone_stretch_is_passed_in_one_go():
    size, scan = 20_000, numba.njit(lambda *arguments: taut_string._scan(*arguments))
    memory = line_memory(size)
    memory.values[:size], memory.weights[:size] = (
        array(torch.linspace(0, 1, size).double() ** 2),
        1.0,
    )
    count = scan(memory.values, memory.weights, size, 0.0, memory, True)
    assert count < size // 100 and memory.ends[count - 1] == size - 1


@pytest.mark.parametrize("row", range(13))
def test_scanning_gives_up_before_its_work_is_more_than_linear(monkeypatch, row):
    """Counted on the Python source. Scanning alone reads a ramp hundreds of times."""
    size, read = 20_000, []

    def counted(values, weights, start, flow):
        found = compiled_scan(values, weights, start, flow)
        read.append(found[-1] - start)
        return found

    monkeypatch.setattr(taut_string, "next_knot", counted)
    memory = line_memory(size)
    values, weights = memory.values, memory.weights
    values[:size], weights[:size] = array(hard_signals(size)[row]), 30.0
    assert taut_string._scan.py_func(values, weights, size, 0.0, memory, None) == len(read) > 0
    assert sum(read) < 40 * size


@backends
@boundaries
def test_against_clarabel_and_differences(boundary, backend):
    variant = {"boundary": boundary, "axis_weights": (0.7,), "lower": 0.3, "upper": 0.6}
    signal, weight = rand(2, 40), 0.02 + 0.2 * rand(2, 40)
    layer = TVDenoise(1, ndim=1, backend=backend, **variant)
    close(layer(signal, weight)[:1], tv_denoised(signal[:1], weight[0], **variant), 1e-6)
    for given in (weight, weight[:, :1], 30 + weight[:1, :1]):
        assert_gradients_match_differences(layer, (signal, given), rtol=1e-7)


@backends
def test_units_and_bad_values(backend):
    signal, layer = rand(4, 50), TVDenoise(0.3, ndim=1, backend=backend, on_failure="ignore")
    expected = layer(signal)
    for unit in (1e-300, 1e-30, 1e30, 1e300):
        close(layer(unit * signal, 0.3 * unit) / unit, expected, 1e-12)
    close(layer(signal, 1e300), signal.mean(1, keepdim=True), 1e-12)
    assert torch.equal(layer(signal, 0.0), signal)
    signal[1, 7], signal[2, 0] = math.nan, -math.inf
    found = layer.solve(signal)
    assert found.status.tolist() == [Status.SOLVED, *[Status.NOT_FINITE] * 2, Status.SOLVED]
    assert found.x[1:3].isnan().all() and torch.equal(found.x[::3], expected[::3])


def test_unrolling_the_direct_solve_gives_the_implicit_gradient():
    inputs = rand(2, 30), 0.1 + 0.1 * rand(2, 30)
    layer = TVDenoise(1, ndim=1, method="chains", backward="unrolled")
    assert_gradients_match_differences(layer, inputs, rtol=1e-7)
