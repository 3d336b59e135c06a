"""An offset that leaves few digits for the variation of x changes no gradient."""

import pytest
import torch
from references import close

from torchpd import LALM, Minimize, TVDenoise
from torchpd.terms import L1, Box, SquaredDistance

pytestmark = pytest.mark.filterwarnings("error::torchpd.ConvergenceWarning")


def gradient(solve, y):
    weights = torch.arange(y.numel()).cos().view_as(y).to(y)
    return torch.autograd.grad(solve(y.requires_grad_()), y, weights)[0]


@pytest.mark.parametrize(("dtype", "offset"), [(torch.float32, 4096.0), (torch.float64, 1e7)])
def test_entries_near_a_bound_stay_free(dtype, offset):
    inside = torch.tensor([0.5, -0.25, 0.0625, 1.5, 0.03125], dtype=dtype)

    def clamped(y):
        box = Box(offset, offset + 1)
        return LALM().solve(lambda x: (x - y).square().sum(-1) / 2, box, warm_start=0 * y).x

    close(gradient(clamped, inside + offset), gradient(lambda y: y.clamp(0, 1), inside), 1e-3)


@pytest.mark.parametrize("offset", [1e4, 1e8])
@pytest.mark.parametrize("centre", [lambda y: y.detach()[3].expand(10), lambda y: y[3].expand(10)])
def test_kinks_under_constraints(centre, offset):
    bends = torch.eye(10, dtype=torch.float64).diff(n=2, dim=0)[:3]
    y = torch.randint(0, 1024, (10,)).double() / 1024

    def solve(y):
        return LALM()(SquaredDistance(y), L1(0.125).shifted(centre(y)), bends, 0.0)

    close(gradient(solve, y + offset), gradient(solve, y), 1e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_trend_filter(backend):
    bends = torch.eye(16, dtype=torch.float64).diff(n=2, dim=0)
    y = torch.randint(0, 256, (4, 16)).double() / 256

    def solve(y):
        return Minimize(backend=backend)(SquaredDistance(y) + L1(0.08) @ bends)

    close(gradient(solve, y + 1e6), gradient(solve, y), 1e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_regions_of_tv_stay_apart(backend):
    y, layer = torch.randint(0, 1024, (10, 10)).double() / 1024, TVDenoise(0.05, backend=backend)
    close(gradient(layer, y + 2.0**32), gradient(layer, y), 1e-9)
