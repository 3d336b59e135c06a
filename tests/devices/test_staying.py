"""Which solves leave their device, and what they say."""

import collections
import sys

import pytest
import torch
from unrolled.unrolled_cases import normal

import torchpd
from benchmarks import cvxpy_models, devices, large_cones
from torchpd._base.host import log_move
from torchpd.terms import L1, LeastSquares, Simplex, SquaredDistance


@pytest.fixture
def moves(caplog):
    """Gives the messages so far, and the bytes that the stand-in has copied to the host."""
    counts = getattr(sys.modules.get("devices.stand_in"), "counts", collections.Counter())
    counts.clear()
    log_move.cache_clear()
    return lambda: ([m for m in caplog.messages if "to the CPU" in m], counts["bytes to host"])


def test_a_move_is_logged_once_with_its_remedy(accelerator, moves):
    layer, values = devices.projection(2, cone=False)
    for _ in range(2):
        devices.training_step(layer, values, accelerator)()
    (message,) = moves()[0]
    assert "CvxpyLayer" in message and 'backend="torch"' in message


@pytest.mark.parametrize("cone", [False, True])
@pytest.mark.parametrize(("batch", "backend"), [(2, "torch"), (4096, "auto")])
def test_models_stay(batch, backend, cone, accelerator, moves):
    devices.training_step(*devices.projection(batch, cone, backend=backend), accelerator)()
    messages, copied = moves()
    assert not messages and copied < 50_000  # the places of the entries are read


@pytest.mark.parametrize("name", ["lasso", "sparsemax"])
def test_large_batches_of_sums_stay(name, accelerator, moves):
    data, A = normal(8192, 20).to(accelerator), normal(20, 10).to(accelerator)
    sparsemax = SquaredDistance(data) + Simplex()
    torchpd.Minimize()(LeastSquares(A, data) + L1(0.5) if name == "lasso" else sparsemax)
    messages, copied = moves()
    assert not messages and copied < 50_000


def test_a_large_semidefinite_cone_goes_to_the_cpu_and_comes_back(accelerator, moves):
    model = cvxpy_models.made(large_cones.denoising(large_cones.cp.normNuc, 3), 1, n=14)
    target = model.values[0].to(accelerator).requires_grad_()
    (x,) = torchpd.CvxpyLayer(*model[:3])(target)
    (gradient,) = torch.autograd.grad(x.square().sum() / 2, target)
    U, S, V = torch.linalg.svd(model.values[0])
    for found in (x, gradient):
        assert found.device == target.device
        torch.testing.assert_close(found.cpu(), U * (S - 3).relu() @ V, atol=1e-6, rtol=0)
    assert len(moves()[0]) == 1
