"""Every layer at its default options on an accelerator, against the same call on the CPU."""

import warnings

import cases
import pytest
import torch
from unrolled import unrolled_cases
from unrolled.unrolled_cases import CASES, exact, flat

import torchpd
from torchpd.schedules import Learned

pytestmark = pytest.mark.filterwarnings("error:torchpd")


def small_tgv():
    """Its backward pass is short enough for the stand-in, which takes long per operation."""
    return torchpd.TGVDenoise(0.1), {}, {"input": unrolled_cases.normal(3, 2, 3)}


def distance(found, expected, least=1e-6):
    return ((found.cpu() - expected).norm() / expected.norm().clamp(min=least)).item()


def stated(case, device, monkeypatch):
    """The case on the device, and the random tensors that it was made from."""
    leaves, draw = [], unrolled_cases.normal

    def recorded(*shape, **keywords):
        leaves.append(draw(*shape, **keywords).requires_grad_())
        return leaves[-1]

    with monkeypatch.context() as patch, torch.device(device):
        patch.setattr(unrolled_cases, "normal", recorded)
        layer, fixed, given = case()
    return layer.to(device), fixed, given, leaves


def with_gradient(x, leaves):
    upstream = unrolled_cases.normal(*x.shape).to(x)
    grads = torch.autograd.grad(x, leaves, upstream, allow_unused=True, materialize_grads=True)
    return x.detach(), torch.cat([grad.flatten() for grad in grads])


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("case", [*CASES, small_tgv])
def test_converged_solves(case, backend, accelerator, monkeypatch):
    def solved(device, backend):
        layer, fixed, given, leaves = stated(case, device, monkeypatch)
        layer.backend = backend
        x = flat(exact(layer, fixed, given).x)
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", ".* backward")
            return *with_gradient(x, leaves), [str(own.message) for own in caught]

    (x, grad, doubts), expected = solved(accelerator, backend), solved("cpu", "auto")
    assert x.device.type == grad.device.type == accelerator.type
    assert distance(x, expected[0]) <= 2e-3
    assert distance(grad, expected[1], least=1e-3) <= 0.1
    assert not doubts or expected[2], doubts  # a warning is right only where the CPU has one too


@pytest.mark.parametrize("tol", [0, 1e-3])
@pytest.mark.parametrize("case", CASES)
def test_unrolled(case, tol, accelerator):
    def stepped(device):
        with torch.device(device):
            layer, fixed, given = case()
        fast = torchpd.Unrolled(layer, 6, fixed=fixed, tol=tol).to(device)
        return flat(fast(**given)), list(fast.parameters())

    (x, parameters), expected = stepped(accelerator), stepped("cpu")
    assert distance(x, expected[0]) <= 1e-3 + 10 * tol
    if not tol:
        assert distance(with_gradient(x, parameters)[1], with_gradient(*expected)[1]) <= 0.01


def test_learned_steps_of_lalm_are_the_cpus_in_float64_and_warn_in_float32(accelerator):
    layer, v = torchpd.LALM(tol=0, schedule=Learned(4).requires_grad_(False)), torch.randn(2, 12)
    expected = cases.CASES["lalm"].call(layer, v)
    assert distance(cases.CASES["lalm"].call(layer, v.double().to(accelerator)), expected) <= 1e-5
    with pytest.warns(UserWarning, match="learned on the CPU"):
        cases.CASES["lalm"].call(layer, v.to(accelerator))
