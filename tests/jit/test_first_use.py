"""Every CPU kernel is tried before use, in the variant that will run."""

import pytest
import torch
from cases import CASES
from references import close, randn

from torchpd._denoise.cpu import checked_run, lines, regions, reverse, small
from torchpd._jit import first_use
from torchpd._qp import routing
from torchpd._qp.cpu import active_set, driver
from torchpd.schedules import Accelerated

UNROLLED = {"backward": "unrolled", "tol": 0, "max_iter": 9}
# The kernel, a layer that uses it, and one of its outputs among its arguments.
KERNELS = {
    "scaling": (small, "_load", "tv", {}, lambda args: args[1][0]),
    "restoring": (small, "_store", "tv", {}, lambda args: args[0].x),
    "chains": (checked_run, "run", "tv", {}, lambda args: args[0].x),
    "residual": (checked_run, "run", "tv", {}, lambda args: args[-1].residual),
    "tangent": (checked_run, "run", "tv_isotropic", {}, lambda args: args[0].flow),
    "scheduled": (
        checked_run,
        "run",
        "tv",
        UNROLLED | {"schedule": Accelerated()},
        lambda a: a[0].x,
    ),
    "line": (lines, "_solve", "tv", {"ndim": 1}, lambda args: args[1][0]),
    "regions": (regions, "_differentiate", "tv", {}, lambda args: args[1][0]),
    "regions weight": (regions, "_differentiate", "tv", {}, lambda args: args[1][1]),
    "reverse": (reverse, "_reverse", "tv", UNROLLED, lambda args: args[0].data_grad),
    "reverse weight": (reverse, "_reverse", "tv", UNROLLED, lambda args: args[0].weight_grad),
    "reverse steps": (reverse, "_reverse", "tv", UNROLLED, lambda args: args[-1]),
    "whole solve": (driver, "run", "qp", {}, lambda args: args[2]["out_x"]),
    "whole SVM": (driver, "run", "svm", {}, lambda args: args[2]["out_x"]),
    "correct": (active_set, "_correct_some", "qp", {}, lambda args: args[3]),
}


@pytest.fixture(autouse=True)
def nothing_tried_yet(monkeypatch, request):
    if request.node.callspec.params["name"] == "correct":
        monkeypatch.setattr(routing, "_is_cheaper", lambda *_: False)
    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(first_use, "_broken", set())


def value_and_gradient(case, v, **options):
    x = CASES[case](v.requires_grad_(), **options)
    return x, torch.autograd.grad(x.pow(3).sum(), v)[0]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow(keep_every=4)
def test_a_wrong_kernel_is_replaced_by_the_torch_path(monkeypatch, name):
    module, function, case, options, output = KERNELS[name]
    kernel, v = getattr(module, function), randn(2, 12).cpu()

    def wrong(*args):
        result = kernel(*args)
        output(args)[...] *= 1.01
        return result

    monkeypatch.setattr(module, function, wrong)
    with pytest.warns(RuntimeWarning, match="wrong result"):
        found = value_and_gradient(case, v, **options)
    # "auto" has chosen chains before their kernel fails, and keeps them.
    method = {"method": "chains"} if case == "tv" and "tol" not in options else {}
    expected = value_and_gradient(case, v, backend="torch", **options, **method)
    for one, other in zip(found, expected, strict=True):
        close(one, other, 1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "chains",
        "line",
        "tangent",
        "scheduled",
        "regions",
        "reverse",
        "correct",
        "whole solve",
    ],
)
def test_the_trials_run_the_compiled_variants_that_the_layer_runs(monkeypatch, name):
    module, function, case, options, _ = KERNELS[name]
    function = "_run" if module is driver else function  # `run` only wraps the compiled one
    kernel, calls, v = getattr(module, function), [], randn(2, 12).cpu()

    def record(*args):
        calls.append(tuple(map(kernel.typeof_pyval, args)))
        return kernel(*args)

    monkeypatch.setattr(module, function, record)
    value_and_gradient(case, v, **options)
    first = calls.copy()
    calls.clear()
    value_and_gradient(case, v, **options)
    assert calls
    for signature in set(calls):  # the first run's further calls are the trials
        assert first.count(signature) > calls.count(signature)
