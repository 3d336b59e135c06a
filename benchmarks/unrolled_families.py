"""Families of problems for `Unrolled`, in float32. Most have a loop in plain torch as a peer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import torch

import torchpd
from examples.sample_data import PHOTOS, photos
from examples.structured import mpc
from torchpd.operators import Convolution, FiniteDifference
from torchpd.terms import L1, Box, GroupL2, SquaredDistance

WEIGHT = 0.005  # of TV


class Family(NamedTuple):
    """`draw(count, seed)` gives a call's arguments. `loop(call, steps, penalty)` gives x."""

    layer: Callable
    fixed: dict
    draw: Callable
    batch: int
    steps: int
    loop: Callable | None = None
    training_batch: int = 128


def _normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def _admm(Q, A, lower, upper):
    """With the equalities in a KKT matrix that is inverted once, and relaxation."""

    @functools.cache
    def inverse(penalty):
        top = torch.cat([Q + penalty * torch.eye(len(Q)).to(Q), A.T], 1)
        matrix = torch.cat([top, torch.nn.functional.pad(A, (0, len(A)))]).double()
        return matrix.inverse()[:, : len(Q)].to(Q).split([len(Q), len(A)])

    def loop(call, steps, penalty):
        of_c, of_b = inverse(penalty)
        base = call["b"] @ of_b - call["c"] @ of_c
        y = u = torch.zeros_like(base)
        for _ in range(steps):
            x = torch.addmm(base, y - u, of_c, alpha=penalty)
            v = torch.lerp(y, x, 1.6) + u
            y = v.clamp(lower, upper)
            u = v - y
        return x

    return loop


def control(device):
    stated = {k: v.to(device, torch.float32) for k, v in mpc(10, 12, 3, 8192).items()}
    c, b = stated.pop("c"), stated.pop("b")

    def draw(count, seed):
        rows = slice(-count, None) if seed < 0 else slice(seed * count, (seed + 1) * count)
        return {"c": c[rows], "b": b[rows]}

    return Family(torchpd.QP, stated, draw, 1024, 10, _admm(**stated))


def portfolio(device, n=30):
    factor = (torch.eye(n) + 0.3 * _normal(0, n, n) / n**0.5).double().numpy()
    w, returns = cp.Variable(n), cp.Parameter(n, name="returns")
    constraints = [cp.sum(w) == 1, w >= 0, cp.norm(factor @ w) <= 0.3]
    problem = cp.Problem(cp.Maximize(returns @ w), constraints)
    layer = functools.partial(torchpd.CvxpyLayer, problem, [returns], [w])

    def draw(count, seed):
        return {"returns": 0.1 * _normal(seed + 2, count, n).to(device)}

    return Family(layer, {}, draw, 1024, 30)


def unmixing(device, bands=100, n=10):
    """Spectra that overlap, of which a few make up each pixel."""
    peaks = (torch.linspace(0, 1, bands)[:, None] - _normal(0, n).sigmoid()) / 0.15
    spectra = ((-peaks.square()).exp() + 0.3 * _normal(1, bands, n).sigmoid()).to(device)
    fixed = {"Q": spectra.T @ spectra, "A": spectra.new_ones(1, n), "lower": 0.0}

    def draw(count, seed):
        shares = (2 * _normal(seed + 3, count, n)).softmax(-1).to(device)
        pixels = shares @ spectra.T + 0.02 * _normal(seed + 4, count, bands).to(device)
        return {"c": -pixels @ spectra, "b": spectra.new_ones(1)}

    return Family(torchpd.QP, fixed, draw, 4096, 5, _admm(**fixed, upper=None))


def _blurred(device):
    bell = torch.signal.windows.gaussian(7, std=1.2, device=device)
    blur = Convolution(bell.outer(bell) / bell.sum() ** 2)
    tiles = [
        photos(256, names).to(device).unfold(2, 64, 64).unfold(3, 64, 64).flatten(0, 3)
        for names in (PHOTOS[:4], PHOTOS[4:])
    ]

    def measured(count, seed):
        own = tiles[seed < 0]
        clean = own[_normal(seed + 1, len(own)).argsort()[:count]]
        return blur(clean) + 0.01 * _normal(seed + 1, *clean.shape).to(device)

    return blur, measured


def deblurring(device):
    (blur, measured), D = _blurred(device), FiniteDifference()
    impulse = torch.zeros(64, 64, device=device)
    impulse[0, 0] = 1
    transfer = torch.fft.rfft2(blur(impulse))

    def chambolle_pock(call, steps, penalty):
        x = ahead = call["measured"]
        step, flow = 1 / (8 * penalty), torch.zeros_like(D(x))
        inverse = 1 / (1 + step * transfer.abs().square())
        data = step * transfer.conj() * torch.fft.rfft2(x)
        for _ in range(steps):
            flow = flow.add_(D(ahead), alpha=penalty)
            flow = flow / (flow.square().sum(-3, True).sqrt_() / WEIGHT).clamp_(min=1)
            moved = torch.fft.rfft2(x.sub(D.adjoint(flow), alpha=step))
            before, x = x, torch.fft.irfft2((moved + data) * inverse)
            ahead = torch.lerp(before, x, 2.0)
        return x

    def draw(count, seed):
        return {"measured": measured(count, seed)}

    layer = functools.partial(torchpd.TVReconstruct, WEIGHT, isotropic=True)
    return Family(layer, {"operator": blur}, draw, 16, 20, chambolle_pock, 4)


def four_terms(device):
    blur, measured = _blurred(device)
    priors = WEIGHT * GroupL2(dim=-3) @ FiniteDifference() + 0.001 * L1() + Box(0, 1)

    def draw(count, seed):
        return {"objective": SquaredDistance(measured(count, seed)) @ blur + priors}

    return Family(torchpd.Minimize, {}, draw, 16, 20, None, 4)


FAMILIES = {
    "MPC, 12 states, horizon 10": control,
    "portfolio under a risk limit, n=30": portfolio,
    "unmixing on the simplex, n=10": unmixing,
    "periodic deblurring, 64²": deblurring,
    "the same with four terms": four_terms,
}
