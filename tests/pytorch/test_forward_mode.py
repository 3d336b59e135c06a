"""Forward-mode derivatives are right, or they raise."""

import functools

import pytest
import torch
from cases import CASES, Wrapped, over
from references import close, randn
from torch.autograd import forward_ad
from versions import TRACES_TERMS

from torchpd import TVDenoise
from torchpd.schedules import Learned

FIXED = {"tol": 0, "max_iter": 6}


def by_dual_tensors(function, point, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(point, direction))).tangent


def by_jvp(function, point, direction):
    return torch.func.jvp(function, (point,), (direction,))[1]


both_interfaces = pytest.mark.parametrize("tangent_of", [by_dual_tensors, by_jvp])
grad_on_and_off = pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])


def assert_matches_differences(tangent_of, function, point):
    direction = torch.randn_like(point)
    expected = (function(point + 1e-6 * direction) - function(point - 1e-6 * direction)) / 2e-6
    assert expected.abs().max() > 1e-3
    close(tangent_of(function, point, direction), expected, 1e-7)


@both_interfaces
@grad_on_and_off
@pytest.mark.parametrize("name", ["input", "weight", "schedule.penalty"])
def test_unrolled_tv(name, mode, tangent_of):
    layer = TVDenoise(1.0, backward="unrolled", schedule=Learned(4).double(), **FIXED)
    values = {"input": randn(2, 4, 5), "weight": 0.1 + randn(2, 4, 5).abs() / 5}
    values["schedule.penalty"] = randn(4) / 10

    def run(value):
        arguments = values | {name: value}
        parameters = {"schedule.penalty": arguments.pop("schedule.penalty")}
        return torch.func.functional_call(layer, parameters, (), arguments)

    with mode():
        assert_matches_differences(tangent_of, run, values[name])


@over("qp", "svm", "reconstruct", "lalm", "ladmm")
@both_interfaces
def test_other_unrolled_layers_without_grad(case, tangent_of):
    with torch.no_grad():
        run = functools.partial(case, backward="unrolled", **FIXED)
        assert_matches_differences(tangent_of, run, randn(12))


def test_a_tangent_on_the_incoming_gradient():
    def pull_back(backward):
        v = randn(12).requires_grad_()
        x = CASES["tv"](v, backward=backward, **(FIXED if backward == "unrolled" else {}))
        return lambda grad: torch.autograd.grad(x, v, grad, retain_graph=True)[0]

    assert_matches_differences(by_dual_tensors, pull_back("unrolled"), randn(3, 4))
    assert_matches_differences(by_dual_tensors, pull_back("implicit"), randn(3, 4))


@over("tv", *["lalm"] * TRACES_TERMS)
@both_interfaces
def test_an_exported_program_raises(case, tangent_of):
    program = torch.export.export(Wrapped(case, backward="unrolled", **FIXED), (randn(12),))
    with pytest.raises(NotImplementedError, match="forward-mode"):
        tangent_of(program.module(), randn(12), randn(12))
