"""The QP kernels against the torch path. CI runs this file again with bounds checks on."""

import pytest
import torch
from references import close, randn

import torchpd
from examples.sample_data import random_qp

pytestmark = pytest.mark.filterwarnings("error:torchpd. the fused kernel")


@pytest.mark.parametrize("shared", [True, False])
def test_the_active_set_kernel(two_threads, shared):
    problem, results = random_qp(15, 120, shared), []
    problem["G"] = torch.cat([problem["G"], problem["G"][..., :2, :]], -2)  # dependent rows
    problem["h"] = torch.cat([problem["h"], problem["h"][:, :2] + 0.1 * randn(120, 2)], -1)
    for backend in ("auto", "torch"):
        c = problem["c"].clone().requires_grad_()
        solution = torchpd.QP(backend=backend).solve(**problem | {"c": c}, upper=3.0)
        results.append(
            (solution.x, solution.dual, *torch.autograd.grad(solution.x.square().sum(), c))
        )
    for fused, plain in zip(*results, strict=True):
        close(fused, plain, 1e-6)
