"""Other regularizers through `Minimize`, with default options in float32, to an RMS error of 1e-4.

Each function in `WORKLOADS` builds a `Workload` in the dtype and on the device of its argument.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn.functional import pad

import torchpd
from examples.sample_data import photos, with_noise
from torchpd.operators import Convolution, FiniteDifference, Function
from torchpd.operators._tgv import Bends, Jumps
from torchpd.terms import L1, GroupL2, Huber, NonNegative, SquaredDistance

from .harness import milliseconds, print_table, race, with_threads
from .scoreboard import record

TARGET, REFERENCE_TOL, MOST_ITERATIONS = 1e-4, 1e-7, 20_000
STEPS = [(2.0**-power, 0.0) for power in (5, 3, 7, 4, 6, 2, 8, 1, 0, -1, -2, 9)]
ACCELERATED = [(1.0, modulus) for modulus in (0.5, 0.25, 1.0)]  # for a data term ½‖x − y‖²


class Workload(NamedTuple):
    solve: Callable  # from options to a Solution
    iterates: Callable  # from one of `settings` to the peer's images
    settings: list = STEPS
    peer: str = "Chambolle-Pock"
    stride: int = 1  # iterations from one of those images to the next
    image: Callable = lambda x: x  # within a Solution's x


def minimizing(objective, shape=None):
    return lambda **options: torchpd.Minimize(**options).solve(objective, shape=shape)


def chambolle_pock(start, prox, blocks, setting):
    """Each block is an operator, its squared norm, and the prox of its term's conjugate."""
    (tau, modulus), x, ahead = setting, start, start
    duals = [torch.zeros_like(A(x)) for A, _, _ in blocks]
    while True:
        pulls = []
        for index, (A, squared, dual_prox) in enumerate(blocks):
            sigma = 1 / (tau * squared * len(blocks))
            duals[index] = dual_prox(torch.add(duals[index], A(ahead), alpha=sigma), sigma)
            pulls.append(A.adjoint(duals[index]))
        last, x = x, prox(torch.add(x, sum(pulls[1:], pulls[0]), alpha=-tau), tau)
        theta = 1 / math.sqrt(1 + 2 * modulus * tau)
        ahead, tau = torch.lerp(x, last, -theta), theta * tau
        yield x


def onto_balls(radius):
    return lambda p, _: p * (radius / p.square().sum(-3, keepdim=True).sqrt().clamp(min=radius))


def onto_box(radius):
    return lambda p, _: p.clamp(-radius, radius)


def towards(target):
    return lambda v, tau: torch.lerp(v, target, tau / (1 + tau))


def denoising(objective, noisy, blocks):
    iterates = functools.partial(chambolle_pock, noisy, towards(noisy), blocks)
    return Workload(minimizing(objective), iterates, ACCELERATED + STEPS)


def photo(like, size=128):
    return photos(size, ["camera"])[0, 0].to(like)


def huber_tv(like, weight=0.1, delta=0.05):
    noisy, D = with_noise(photo(like)), FiniteDifference()
    objective = SquaredDistance(noisy) + weight / delta * Huber(D, 0 * D(noisy), delta=delta)

    def dual_prox(p, sigma):
        return (p / (1 + sigma * delta / weight)).clamp(-weight, weight)

    return denoising(objective, noisy, [(D, 8, dual_prox)])


def with_field(image):
    return pad(image[None], (0, 0, 0, 0, 0, 2))


def tgv(like, weight=0.1, ratio=2.0, boundary="neumann"):
    noisy = with_noise(photo(like))
    start, share = with_field(noisy), with_field(noisy.new_ones(1, 1))
    blocks = [
        (Jumps(boundary), 9, onto_balls(weight)),
        (Bends(boundary), 8, onto_balls(ratio * weight)),
    ]

    def prox(v, tau):
        return torch.lerp(v, start, tau / (1 + tau) * share)

    def solve(**options):
        return torchpd.TGVDenoise(weight, ratio, boundary=boundary, **options).solve(noisy)

    return Workload(solve, lambda step: (x[0] for x in chambolle_pock(start, prox, blocks, step)))


def _jacobian(x):
    w = x[..., 1:, :, :]
    return torch.cat([pad(w.diff(dim=-2), (0, 0, 1, 0)), pad(w.diff(dim=-1), (1, 0))], -3)


def _jacobian_adjoint(y):
    down, right = pad(y[..., :2, 1:, :], (0, 0, 1, 1)), pad(y[..., 2:, :, 1:], (1, 1))
    return pad(-down.diff(dim=-2) - right.diff(dim=-1), (0, 0, 0, 0, 1, 0))


def deepinv_tgv(like, stride=20):
    """deepinv takes the whole Jacobian of w, and weights of 0.1 and 0.15 times its strength."""
    noisy = with_noise(photo(like))
    first = Function(
        lambda x: x[..., 0, :, :],
        lambda y: pad(y.unsqueeze(-3), (0, 0, 0, 0, 0, 2)),
        input_ndim=3,
        output_ndim=2,
    )
    objective = (
        SquaredDistance(noisy) @ first
        + GroupL2(0.1, dim=-3) @ Jumps("neumann")
        + GroupL2(0.15, dim=-3) @ Function(_jacobian, _jacobian_adjoint, input_ndim=3)
    )

    def iterates(_):
        from deepinv.models import TGVDenoiser

        denoiser = TGVDenoiser(n_it_max=stride, crit=0.0)  # each call goes on from the last
        while True:
            yield denoiser(noisy[None, None], 1.0)[0, 0]

    solve = minimizing(objective, (3, *noisy.shape))
    return Workload(solve, iterates, [None], "deepinv's TGVDenoiser", stride, lambda x: x[0])


def tv_l1(like, weight=0.7):
    clean, D = photo(like), FiniteDifference(boundary="neumann")
    draws = with_noise(0 * clean, 1.0, seed=1)
    noisy = torch.where(draws.abs() > 1.28, (draws > 0).to(like), with_noise(clean, 0.02))
    objective = L1().shifted(noisy) + GroupL2(weight, dim=-3) @ D

    def prox(v, tau):
        return v - (v - noisy).clamp(-tau, tau)

    blocks = [(D, 8, onto_balls(weight))]
    return Workload(minimizing(objective), functools.partial(chambolle_pock, noisy, prox, blocks))


def video(like, weight=0.05, temporal=0.05):
    scene, D = photo(like), FiniteDifference()
    noisy = with_noise(torch.stack([scene[32:96, 24 + t : 88 + t] for t in range(16)]))
    T = Function(lambda x: x.roll(-1, -3) - x, lambda y: y.roll(1, -3) - y, input_ndim=3)
    objective = SquaredDistance(noisy) + GroupL2(weight, dim=-3) @ D + L1(temporal) @ T
    return denoising(objective, noisy, [(D, 8, onto_balls(weight)), (T, 4, onto_box(temporal))])


def _haar_details(size, levels=3):
    """The 2-D Haar transform, a product of two 1-D ones, without its coarsest coefficients."""
    rows, coarse = [], torch.eye(size, dtype=torch.float64)
    for _ in range(levels):
        rows.insert(0, (coarse[::2] - coarse[1::2]) / math.sqrt(2))
        coarse = (coarse[::2] + coarse[1::2]) / math.sqrt(2)
    details = torch.ones(size, size, dtype=torch.float64)
    details[: len(coarse), : len(coarse)] = 0
    return torch.cat([coarse, *rows]), details


def deblurring(like):
    """A blur, and what it and a little noise make of the photo."""
    bell = torch.arange(-4, 5).to(like).div(1.5).square().div(-2).softmax(0)
    K = Convolution(bell.outer(bell))
    return K, with_noise(K(photo(like)), 0.02)


def tv_and_wavelets(like, weight=0.003, sparsity=0.001):
    (K, blurred), D = deblurring(like), FiniteDifference()
    basis, details = (part.to(like) for part in _haar_details(len(blurred)))
    W = Function(lambda x: basis @ x @ basis.T, lambda y: basis.T @ y @ basis, input_ndim=2)
    limits = sparsity * details
    objective = (
        SquaredDistance(blurred) @ K + GroupL2(weight, dim=-3) @ D + L1(limits) @ W + NonNegative()
    )
    transfer = torch.fft.rfft2(K(pad(like.new_ones(1, 1), (0, len(basis) - 1) * 2)))

    def blur(x):  # which is symmetric
        return torch.fft.irfft2(torch.fft.rfft2(x) * transfer)

    blocks = [
        (
            Function(blur, blur),
            1,
            lambda q, sigma: torch.add(q, blurred, alpha=-sigma) / (1 + sigma),
        ),
        (D, 8, onto_balls(weight)),
        (W, 1, onto_box(limits)),
    ]
    iterates = functools.partial(chambolle_pock, blurred, lambda v, _: v.relu(), blocks)
    return Workload(minimizing(objective), iterates, [(2.0**k, 0.0) for k in (1, 2, 0, 3, -1, 4)])


WORKLOADS = {
    "Huber TV": huber_tv,
    "TGV as deepinv states it": deepinv_tgv,
    "TGVDenoise": tgv,
    "TV with an l1 data term": tv_l1,
    "16×64² video, isotropic in space plus l1 in time": video,
    "deblurring with TV, wavelets and x ≥ 0": tv_and_wavelets,
}


def rms(x, reference):
    return (x.cpu().double() - reference).square().mean().sqrt().item()


def _cached(file, compute):
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(compute(), file)
    return torch.load(file)


def reference_of(build, out):
    """Our own in float64. The peer confirms it, by coming within the target of it."""

    def compute():
        workload = build(torch.zeros((), dtype=torch.float64))
        return workload.image(workload.solve(tol=REFERENCE_TOL).x)

    return _cached(out / "regularizers" / f"{build.__name__}.pt", compute)


def best_setting(workload, reference):
    """The peer's setting that is first within the target, and how many images that takes."""
    best, fewest = None, MOST_ITERATIONS // workload.stride
    for setting in workload.settings:
        images = enumerate(itertools.islice(workload.iterates(setting), fewest), 1)
        if count := next((k for k, x in images if rms(x, reference) <= TARGET), None):
            best, fewest = (setting, count), count
    return best


def row(name, build, device, out):
    workload, reference = build(torch.zeros((), device=device)), reference_of(build, out)
    found = workload.solve(on_failure="ignore")
    error, status = rms(workload.image(found.x), reference), torchpd.Status(int(found.status.max()))
    shown = [name, status.name, int(found.iterations.max()), f"{error:.0e}"]
    file = out / "regularizers" / f"{build.__name__}_peer.pt"
    best = _cached(file, lambda: best_setting(workload, reference))
    setting, count = best or (workload.settings[0], MOST_ITERATIONS // workload.stride)
    runs = {
        "ours": functools.partial(workload.solve, on_failure="ignore"),
        "peer": lambda: next(itertools.islice(workload.iterates(setting), count - 1, None)),
    }
    threads = {1, torch.get_num_threads()}
    runners = {(key, n): with_threads(n, run) for key, run in runs.items() for n in threads}
    times = race(runners, device, 5, 3)
    own, other = (min(times[key, n] for n in threads) for key in runs)
    ratio = "none: short of the target"
    if status == torchpd.Status.SOLVED and error <= TARGET:
        ratio = record("Minimize, LALM and LADMM", name, workload.peer, other / own, best is None)
    iterations = "> " * (best is None) + f"{count * workload.stride:,}"
    return [*shown, milliseconds(own), workload.peer, iterations, milliseconds(other), ratio]


def regularizers_table(device, out):
    header = "workload,status,iterations,RMS error,time,peer,its iterations,its time,ratio"
    rows = (row(name, build, device, out) for name, build in WORKLOADS.items())
    print_table("Other regularizers, to RMS 1e-4", header.split(","), rows)


def tv_rows(device="cpu"):
    """Per problem, its statements by name as functions that return x. The fast one comes first."""
    like, D = torch.zeros((), device=device), FiniteDifference()
    noisy, (K, blurred) = with_noise(photo(like)), deblurring(like)

    def denoised(isotropic):
        fit, term = SquaredDistance(noisy), GroupL2(0.1, dim=-3) if isotropic else L1(0.1)
        return {
            "TVDenoise": lambda: torchpd.TVDenoise(0.1, isotropic=isotropic)(noisy),
            "LADMM": lambda: torchpd.LADMM()(term, fit, B=-1.0, C=D)[1],
            "Minimize": lambda: torchpd.Minimize()(fit + term @ D),
        }

    deblur = SquaredDistance(blurred) @ K + GroupL2(0.003, dim=-3) @ D
    return {
        "TV denoising, 128², anisotropic": denoised(False),
        "TV denoising, 128², isotropic": denoised(True),
        "TV deblurring, 128²": {
            "TVReconstruct": lambda: torchpd.TVReconstruct(0.003, isotropic=True)(blurred, K),
            "Minimize": lambda: torchpd.Minimize()(deblur),
        },
    }
