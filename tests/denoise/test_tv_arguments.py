"""Bounds, a weight per axis and complex input, against CVXPY and finite differences."""

import copy
import functools
import math

import pytest
import torch
from references import assert_gradients_match_differences, close, rand, randn, tv_denoised

from torchpd import TVDenoise, functional

pytestmark = pytest.mark.filterwarnings("error:torchpd. the fused kernel")
backends = pytest.mark.parametrize("backend", ["auto", "torch"])
BOUNDS = {"lower": 0.35, "upper": 0.6}


def maps(*shape):
    first, second = 0.02 + 0.1 * rand(2, *shape)
    return first, second


@backends
@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"method": "fft", "boundary": "neumann"},
        {"isotropic": True, "axis_weights": (2, 0.5)},
        {"isotropic": True, "couple_channels": True, "boundary": "neumann"},
    ],
    ids=str,
)
@pytest.mark.slow(keep_every=3)
def test_bounds_and_maps_per_axis(variant, backend):
    signal, weights = rand(1 + ("couple_channels" in variant), 5, 6), maps(1, 5, 6)
    layer = TVDenoise(1, tol=1e-13, backend=backend, **variant, **BOUNDS)
    with_zeros = weights[0] * (rand(1, 5, 6) > 0.2), 0.05
    for given in (weights, with_zeros):
        expected = tv_denoised(
            signal, tuple(w[0] if torch.is_tensor(w) else w for w in given), **variant, **BOUNDS
        )
        close(layer(signal, given), expected, 2e-6)
    assert {0.35, 0.6} < set(layer(signal, weights).flatten().tolist())
    assert_gradients_match_differences(lambda v, *w: layer(v, w), (signal, *weights), 1e-3, 1e-5)


@pytest.mark.parametrize("variant", [BOUNDS, {"isotropic": True}], ids=str)
@pytest.mark.parametrize("shape", [(), (2, 1, 5)], ids=str)
@pytest.mark.slow(keep_every=3)
def test_unrolled_gradients(variant, shape):
    layer = TVDenoise(1, tol=0, max_iter=9, backward="unrolled", **variant)
    inputs = rand(2, 4, 5), *maps(*shape)
    assert_gradients_match_differences(lambda v, *w: layer(v, w), inputs, rtol=1e-6)


@pytest.mark.slow
def test_the_reverse_pass_through_bounds():
    layer = TVDenoise(1, isotropic=True, tol=0, max_iter=9, backward="unrolled", **BOUNDS)
    assert_gradients_match_differences(layer, (rand(2, 4, 5), maps(2, 4, 5)[0]), rtol=1e-6)


def test_numbers_per_axis_are_axis_weights_that_can_be_learned():
    signal, layer = rand(2, 6, 7), TVDenoise((0.05, 0.2), learn_weight=True, tol=1e-12).double()
    close(layer(signal), TVDenoise(1, axis_weights=(0.05, 0.2), tol=1e-12)(signal), 1e-6)
    assert list(layer.state_dict()) == ["log_weight_0", "log_weight_1"]
    close(torch.stack(copy.deepcopy(layer).weight), [0.05, 0.2], 1e-7)
    assert_gradients_match_differences(lambda *w: layer(signal, w), layer.weight)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("offset", [0, 7])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.slow(keep_every=3)
def test_bounds_hold_to_the_last_bit(dtype, offset, isotropic):
    lower, upper = offset + 0.1, offset + 0.7
    signal = (offset + 3 * torch.rand(2, 9, 10) - 1).to(dtype).requires_grad_()
    x = functional.tv_denoise(signal, 0.05, isotropic=isotropic, lower=lower, upper=upper)
    spacing = torch.finfo(dtype).eps * upper
    assert lower <= x.min().item() < lower + spacing and upper - spacing < x.max().item() <= upper
    held = (x == x.min()) | (x == x.max())
    if dtype.itemsize > 2:  # in half precision, free pixels round to the bounds as well
        assert not torch.autograd.grad(x, signal, held.to(dtype))[0].any()


@pytest.mark.parametrize("isotropic", [False, True])
def test_extreme_bounds_and_a_warm_start(isotropic):
    signal, layer = rand(6, 7), functools.partial(TVDenoise, isotropic=isotropic)
    close(layer(0.1, lower=0.3, upper=0.3)(signal), 0.3, 0)
    close(
        layer(0.1, lower=0.5, upper=0.501)(signal),
        tv_denoised(signal[None], 0.1, isotropic=isotropic, lower=0.5, upper=0.501)[0],
        1e-5,
    )
    close(layer(0.1, lower=1e30)(signal), 1e30, 0)
    close(layer(1e6, upper=0.1)(signal), 0.1, 0)
    close(layer(0.0, lower=0.5)(signal), signal.clamp(min=0.5), 0)
    close(layer(0.1, lower=-math.inf, upper=1e300)(signal), layer(0.1)(signal), 1e-6)
    first = layer(0.1, **BOUNDS).solve(signal)
    assert layer(0.1, **BOUNDS).solve(signal, warm_start=first).iterations < first.iterations / 2


@pytest.mark.parametrize("variant", [{}, {"isotropic": True, "couple_channels": True}], ids=str)
@pytest.mark.slow(keep_every=2)
def test_complex_input(variant):
    signal, weights = torch.complex(rand(2, 4, 5), rand(2, 4, 5)), maps(1, 4, 5)
    layer = TVDenoise(weights, tol=1e-13, **variant)
    found, channels = layer.solve(signal), 2 if variant else 1
    parts = torch.cat([signal.real[:channels], signal.imag[:channels]])
    expected = tv_denoised(parts, (weights[0][0], weights[1][0]), **variant)
    close(torch.cat([found.x.real[:channels], found.x.imag[:channels]]), expected, 2e-6)
    assert found.dual.shape == (2, 2, 4, 5) and found.dual.dtype == torch.complex128
    assert not layer.solve(signal, warm_start=found).iterations.any()
    close((layer(1j * signal.conj()) - 1j * found.x.conj()).abs(), 0, 1e-6)

    def denoised(real, imaginary, *weights):
        return torch.view_as_real(layer(torch.complex(real, imaginary), weights))

    assert_gradients_match_differences(denoised, (signal.real, signal.imag, *weights), 1e-3, 1e-5)


@pytest.mark.slow
def test_they_compile_export_and_map():
    layer = TVDenoise((torch.tensor(0.1), torch.tensor(0.05)), lower=0.3)
    signal = rand(3, 5, 6).requires_grad_()
    expected, upstream = layer(signal), randn(3, 5, 6)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for form in (compiled, torch.export.export(layer, (signal,)).module(), torch.vmap(layer)):
        close(found := form(signal), expected, 1e-12)
        grads = [torch.autograd.grad(x, signal, upstream)[0] for x in (found, layer(signal))]
        close(*grads, 1e-12)
    plain, rotated = TVDenoise(0.1), signal.detach() * 1j
    for form in (torch.compile(plain, fullgraph=True, backend="aot_eager"), torch.vmap(plain)):
        close(form(rotated).imag, plain(signal), 1e-3)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "lower must not exceed", lambda: TVDenoise(1, lower=1, upper=0)),
        (ValueError, "upper must leave", lambda: TVDenoise(1, upper=math.nan)),
        (ValueError, "lower must leave", lambda: TVDenoise(1, lower=math.inf)),
        (TypeError, "lower must be a number", lambda: TVDenoise(1, lower=torch.zeros(3))),
        (ValueError, "one weight per axis", lambda: TVDenoise((1, 2, 3))),
        (ValueError, "one weight per axis", lambda: TVDenoise(1)(rand(3, 3), (1,))),
        (ValueError, "negative", lambda: TVDenoise(1)(rand(3, 3), (1, -rand(3, 3)))),
        (ValueError, "no order", lambda: TVDenoise(1, lower=0)(1j * rand(3, 3))),
        (TypeError, "weight must be real", lambda: TVDenoise(1)(1j * rand(3, 3), 1j * rand(3, 3))),
        (ValueError, "chains", lambda: TVDenoise(1, method="chains", isotropic=True)),
        (ValueError, "chains", lambda: TVDenoise(1, method="chains")(1j * rand(3, 3))),
    ],
)
def test_errors(error, message, call):
    with pytest.raises(error, match=message):
        call()
