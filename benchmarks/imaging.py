"""Imaging through `Minimize` against tuned loops, and what its backward pass costs in training."""

import functools
import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.nn.functional import avg_pool2d, pad, softshrink

import torchpd
from examples.sample_data import photos, with_noise
from torchpd.operators import Convolution, FilterBank, FiniteDifference, Function, Mask
from torchpd.terms import L1, GroupL2, Linear, Simplex, SquaredDistance

from .harness import milliseconds, print_table, race, wait_for, with_threads
from .regularizers import chambolle_pock, onto_balls
from .scoreboard import record

MOST_ITERATIONS, STRIDE = 20_000, 10
SLACKS = 1e-7, 1e-4  # of the objective: what float32 resolves, and what the eye does
D = FiniteDifference(boundary="neumann")


class Workload(NamedTuple):
    objective: object
    value: Callable  # of an x in float64
    iterates: Callable  # from one of `settings` to the peer's
    settings: list
    peer: str = "Chambolle-Pock"


def variation(x):
    return D(x).square().sum(-3).sqrt().sum()


def sparse_coding(device, weight=0.05):
    patches = photos(128, ["camera", "astronaut"])[..., 48:80, 48:80].to(device)
    patches = patches - patches.mean((-2, -1), keepdim=True)
    atoms = with_noise(torch.zeros(1, 12, 5, 5), 1.0).to(device)
    atoms = atoms / atoms.norm(dim=(-2, -1), keepdim=True)
    transfer = torch.fft.rfft2(pad(atoms.flip(-2, -1), (0, 27, 0, 27)).roll((-2, -2), (-2, -1)))
    adjoint, step = transfer.conj().resolve_conj(), 1 / transfer.abs().square().sum(1).max().item()

    def fista(_):
        x = ahead = patches.new_zeros(2, 12, 32, 32)
        target = torch.fft.rfft2(patches)
        for k in itertools.count():
            misfit = (transfer * torch.fft.rfft2(ahead)).sum(1, keepdim=True) - target
            slope = torch.fft.irfft2(adjoint * misfit)
            last, x = x, softshrink(ahead.add(slope, alpha=-step), step * weight)
            ahead = torch.lerp(x, last, -k / (k + 3))
            yield x

    def value(x):
        return (FilterBank(atoms.double())(x) - patches).square().sum() / 2 + weight * x.abs().sum()

    objective = SquaredDistance(patches) @ FilterBank(atoms) + L1(weight)
    return Workload(objective, value, fista, [None], "FISTA")


def potts(device, weight=0.02):
    image = with_noise(photos(64, ["camera"])[0]).to(device)
    cost = (image - image.new_tensor([0.1, 0.4, 0.6, 0.85]).view(4, 1, 1)).square()
    simplex = Simplex(dim=-3)

    def iterates(step):
        def prox(v, tau):
            return simplex.prox(v.add(cost, alpha=-tau), tau)

        return chambolle_pock(0 * cost, prox, [(D, 8, onto_balls(weight))], (step, 0.0))

    return Workload(
        Linear(cost) + simplex + GroupL2(weight, dim=-3) @ D,
        lambda x: (cost * (x := simplex.prox(x, 1.0))).sum() + weight * variation(x),
        iterates,
        [4.0, 2.0, 8.0, 1.0, 16.0, 0.5],
    )


def optical_flow(device, weight=0.03):
    scene = avg_pool2d(photos(68, ["camera"])[0], 3, 1)[0].to(device)
    first = scene[1:-1, 1:-1]
    second = torch.lerp(first, scene[2:, 1:-1], 0.6)
    second[20:, 32:] = torch.lerp(first, scene[1:-1, 2:], 0.5)[20:, 32:]
    change = with_noise(second - first, 0.002)
    slopes = (
        torch.stack([scene[2:, 1:-1] - scene[:-2, 1:-1], scene[1:-1, 2:] - scene[1:-1, :-2]]) / 2
    )
    squares = slopes.square().sum(0).clamp(min=1e-12)

    def along(x):
        return (slopes * x).sum(-3)

    def iterates(step):
        def prox(v, tau):
            return v - slopes * ((along(v) - change) / squares).clamp(-tau, tau)

        return chambolle_pock(0 * slopes, prox, [(D, 8, onto_balls(weight))], (step, 0.0))

    A = Function(along, lambda y: slopes * y.unsqueeze(-3), input_ndim=3, output_ndim=2)
    return Workload(
        L1().shifted(change) @ A + GroupL2(weight, dim=-3) @ D,
        lambda x: (along(x) - change).abs().sum() + weight * variation(x),
        iterates,
        [2.0, 1.0, 4.0, 0.5, 8.0],
    )


WORKLOADS = {
    "convolutional sparse coding, 12 filters of 5×5, 2×32²": sparse_coding,
    "Potts relaxation, 4 labels, 64²": potts,
    "TV-L1 optical flow, 64²": optical_flow,
}


def fewest_iterations(workload, goal):
    """The peer's setting that first reaches the goal, and when; the first setting if none does."""
    best, fewest = workload.settings[0], MOST_ITERATIONS
    for setting in workload.settings:
        some = itertools.islice(enumerate(workload.iterates(setting), 1), 0, fewest, STRIDE)
        if count := next((k for k, x in some if workload.value(x.double()) <= goal), None):
            best, fewest = setting, count
    return best, fewest


def speed_row(name, device):
    workload = WORKLOADS[name](device)
    solve = functools.partial(torchpd.Minimize().solve, workload.objective)
    found = solve()
    reached = workload.value(found.x.double()).item()
    counts = [fewest_iterations(workload, reached + slack * abs(reached)) for slack in SLACKS]

    def peer(setting, count):
        return lambda: next(itertools.islice(workload.iterates(setting), count - 1, None))

    runs, threads = [solve, *itertools.starmap(peer, counts)], {1, torch.get_num_threads()}
    runners = {(i, n): with_threads(n, run) for i, run in enumerate(runs) for n in threads}
    times = race(runners, device, 3, 3)
    own, exact, rough = (min(times[i, n] for n in threads) for i in range(3))
    stopped = counts[0][1] == MOST_ITERATIONS
    ratio = record("Minimize, LALM and LADMM", name, workload.peer, exact / own, stopped)
    theirs = f"{counts[0][1]:,} ({counts[1][1]:,})"
    iterations = int(found.iterations.max())
    return [
        name,
        milliseconds(own),
        iterations,
        workload.peer,
        theirs,
        f"{ratio} ({rough / own:.2f})",
    ]


def crops(count, size, batches, device):
    images, generator = photos(256).to(device), torch.Generator().manual_seed(0)
    for _ in range(batches):
        corners = torch.randint(257 - size, (count, 2), generator=generator).tolist()
        which = torch.randint(len(images), (count,), generator=generator).tolist()
        pairs = zip(which, corners, strict=True)
        yield torch.stack([images[k, :, i : i + size, j : j + size] for k, (i, j) in pairs])


def tgv_in_training(device):
    layer = torchpd.TGVDenoise(0.1, boundary="neumann", learn_weight=True).to(device)
    return lambda clean, seed: layer(with_noise(clean, seed=seed))


def learned_kernel(device):
    bell = torch.signal.windows.gaussian(5, std=1.0, device=device)
    kernel = (bell.outer(bell) / bell.sum() ** 2).requires_grad_()

    def solve(clean, seed):
        blurred = with_noise(Convolution(kernel.detach())(clean), 0.02, seed=seed)
        fit = SquaredDistance(blurred) @ Convolution(kernel)
        return torchpd.Minimize()(fit + GroupL2(0.005, dim=-3) @ FiniteDifference())

    return solve


def inpainting(device):
    layer = torchpd.TVReconstruct(0.01, isotropic=True, learn_weight=True).to(device)

    def solve(clean, seed):
        mask = Mask(with_noise(0 * clean, 1.0, seed=seed + 1000) > 0)
        return layer(mask(with_noise(clean, 0.02, seed=seed)), mask)

    return solve


TRAINING = {
    "`TGVDenoise`, 50 batches of 4×32²": (tgv_in_training, 4, 32, 50),
    "a learned blur kernel, 50 batches of 4×32²": (learned_kernel, 4, 32, 50),
    "inpainting with `TVReconstruct`, 10 images of 128²": (inpainting, 1, 128, 10),
}


def training_row(name, device):
    make, *sizes = TRAINING[name]
    solve, forward, ratios, doubts = make(device), [], [], 0
    for seed, clean in enumerate(crops(*sizes, device)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.perf_counter()
            loss = (solve(clean, seed) - clean).square().mean()
            wait_for(device)
            forward.append(time.perf_counter() - start)
            loss.backward()
            wait_for(device)
        ratios.append((time.perf_counter() - start) / forward[-1] - 1)
        doubts += bool(caught)
    median, worst = (f"{of(ratios):.1f}" for of in (statistics.median, max))
    return [name, milliseconds(statistics.median(forward)), median, worst, doubts]


def tables(device):
    header = ["workload", "time", "iterations", "peer", "its iterations", "ratio"]
    print_table("Imaging through Minimize", header, (speed_row(name, device) for name in WORKLOADS))
    header = ["workload", "forward", "backward over forward, median", "worst", "warnings"]
    rows = (with_threads(1, functools.partial(training_row, name, device))() for name in TRAINING)
    print_table("The backward pass in training", header, rows)
