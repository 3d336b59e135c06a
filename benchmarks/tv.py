"""TVDenoise against its peers at an RMS error of 1e-4."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import skimage.restoration
import torch

import torchpd
from examples.quality import psnr
from examples.sample_data import photos, with_noise

from .harness import (
    cheapest,
    fewest_iterations,
    milliseconds,
    print_table,
    race,
    with_threads,
)
from .scoreboard import record

TARGET = 1e-4
TOLERANCES = [1e-3 * 0.8**step for step in range(30)]
CORES = os.cpu_count()


def layer(weight=0.1, **options):
    return torchpd.TVDenoise(weight, boundary="neumann", **options)


def on_all_cores(denoise, images):
    with ThreadPoolExecutor(CORES) as pool:
        return np.stack(list(pool.map(denoise, images[:, 0].double().cpu().numpy())))[:, None]


def prox_tv_by_image(images, weight, iterations):
    import prox_tv

    return on_all_cores(lambda x: prox_tv.tv1_2d(x, weight, max_iters=iterations), images)


def prox_tv_threaded(images, weight, iterations):
    import prox_tv

    arrays = images[:, 0].double().cpu().numpy()
    return np.stack([prox_tv.tv1_2d(x, weight, CORES, iterations) for x in arrays])[:, None]


def scikit_image(images, weight, iterations):
    return on_all_cores(
        lambda x: skimage.restoration.denoise_tv_chambolle(x, weight, 0, iterations), images
    )


def deepinv(images, weight, iterations, tau):
    from deepinv.models import TVDenoiser

    return TVDenoiser(tau=tau, n_it_max=iterations, crit=0)(images, ths=weight)


def deepinv_iterations(images, weight, tau, exact, most=6000):
    """The denoiser resumes from its last state, so one pass finds the count."""
    from deepinv.models import TVDenoiser

    denoiser = TVDenoiser(tau=tau, n_it_max=10, crit=0)
    counts = range(10, most, 10)
    return cheapest(counts, lambda _: rms(denoiser(images, ths=weight), exact), TARGET)


def best_tau(images, weight):
    """deepinv's step size, tuned on a corner of the photos."""
    corner, best = images[..., :96, :96], (6000, None)
    exact = layer(weight, isotropic=True, tol=1e-7)(corner.double())
    for tau in (0.005, 0.01, 0.0025, 0.02):
        count = deepinv_iterations(corner, weight, tau, exact, best[0])
        best = (count, tau) if count else best
    return best[1]


def rms(found, exact):
    return (torch.as_tensor(found).cpu() - exact.cpu()).square().mean().sqrt().item()


def peers(images, weight, isotropic, exact):
    """Each peer's name, the ways to run it, and the iterations it needs."""

    def search(run, guess, slack):
        return fewest_iterations(
            lambda k: rms(run(images, weight, k), exact), TARGET, guess, slack=slack
        )

    if not isotropic and find_spec("prox_tv"):
        yield "proxTV", [prox_tv_by_image, prox_tv_threaded], search(prox_tv_by_image, 32, 0.04)
    if isotropic and find_spec("deepinv"):
        tau = best_tau(images, weight)
        run = functools.partial(deepinv, tau=tau)
        yield f"deepinv, tau={tau}", [run], deepinv_iterations(images, weight, tau, exact)
    if isotropic and weight <= 0.1:  # it takes many minutes at larger weights
        yield "scikit-image", [scikit_image], search(scikit_image, 2048, 0.15)


def peer_rows(device):
    images = with_noise(photos()).to(device)
    clean, leaf = photos().to(device), images.clone().requires_grad_()
    for isotropic, weights in ((False, (0.1, 0.5, 2.0)), (True, (0.1, 0.5))):
        for weight in weights:
            exact = layer(weight, isotropic=isotropic, tol=1e-7)(images.double())
            yield from contest(images, leaf, clean, exact, weight, isotropic, device)


def contest(images, leaf, clean, exact, weight, isotropic, device):
    tol = cheapest(
        TOLERANCES,
        lambda tol: rms(layer(weight, isotropic=isotropic, tol=tol)(images), exact),
        TARGET,
    )
    ours = layer(weight, isotropic=isotropic, tol=tol, learn_weight=True).to(device)

    def train():
        torch.autograd.grad((ours(leaf) - clean).square().sum(), (leaf, ours.log_weight))

    train()  # loads the kernels
    runners, counts = {"forward": torch.no_grad()(lambda: ours(images)), "both": train}, {}
    for name, forms, k in peers(images, weight, isotropic, exact):
        counts[name] = k
        for index, form in enumerate(forms if k else ()):
            runners[name, index] = with_threads(
                CORES, lambda form=form, k=k: form(images, weight, k)
            )
    times = race(runners, device, rounds=15, budget=12)
    problem = f"{'isotropic' if isotropic else 'anisotropic'}, {weight}"
    iterations = ours.solve(images).iterations.float().mean()
    yield [
        problem,
        f"torchpd, tol={tol:.1e}",
        f"{iterations:.0f}",
        milliseconds(times["forward"]),
        "1",
    ]
    yield [
        "",
        "torchpd, forward and backward",
        "",
        milliseconds(times["both"]),
        f"{times['both'] / times['forward']:.2f}",
    ]
    for name, count in counts.items():
        best = min((seconds for key, seconds in times.items() if key[0] == name), default=None)
        cells, label = ["–", "–"], "8×256², " + problem.replace(", ", ", weight ")
        if best:
            ratio = record("TVDenoise", label, name.partition(",")[0], best / times["forward"])
            cells = [milliseconds(best), ratio]
        yield ["", name, count or "too many", *cells]


def noisy_steps(plateau, count=8, length=100_000):
    levels = with_noise(torch.zeros(count, length // plateau), 1.0, seed=1)
    return with_noise(levels.repeat_interleave(plateau, 1), 0.5)


def series_rows(device):
    """All solvers are exact. proxTV gets float64 arrays, and its best method."""
    import prox_tv

    ramp = torch.linspace(0, 1, 100_000).square().repeat(8, 1)
    cases = {
        "noisy steps, weight 1": (noisy_steps(1000), 1.0),
        "noisy steps, weight 100": (noisy_steps(1000), 100.0),
        "noisy steps, weight 0.2": (noisy_steps(1000), 0.2),
        "five noisy plateaus, weight 5,000": (noisy_steps(20_000), 5000.0),
        "a parabola, weight 1": (ramp, 1.0),
    }
    with ThreadPoolExecutor(CORES) as pool:
        for name, (series, weight) in cases.items():
            arrays, tv = series.double().numpy(), layer(weight, ndim=1)
            leaf = series.to(device).requires_grad_()
            upstream = torch.ones_like(leaf)

            def peer(method, arrays=arrays, weight=weight):
                return list(pool.map(lambda x: prox_tv.tv1_1d(x, weight, method), arrays))

            assert rms(np.stack(peer("dp")), tv(leaf).detach()) <= TARGET
            methods = ["hybridtautstring", "dp", *["condat"] * (series is not ramp)]
            runners = {method: functools.partial(peer, method) for method in methods}
            runners["forward"] = functools.partial(tv, leaf.detach())
            runners["both"] = lambda tv=tv, x=leaf, g=upstream: torch.autograd.grad(tv(x), x, g)
            runners["both"]()  # loads the kernels
            times = race(runners, device, rounds=25, budget=2)
            best, ours = min(methods, key=times.get), times["forward"]
            cells = f"{times['both'] / ours:.2f}×", best, milliseconds(times[best])
            ratio = record("TVDenoise", f"8×100,000, {name}", "proxTV", times[best] / ours)
            yield [name, milliseconds(ours), *cells, ratio]


def small_rows(device):
    import prox_tv

    tv, runners = layer(), {}
    for index, image in enumerate(with_noise(photos(32))[:, 0]):
        exact, array = layer(tol=1e-10)(image.double()), image.double().numpy()
        peer = functools.partial(prox_tv.tv1_2d, array, 0.1)
        count = fewest_iterations(lambda k, peer=peer, x=exact: rms(peer(1, k), x), TARGET)
        runners[index, "ours"] = functools.partial(tv, image.to(device))
        runners |= {(index, n): functools.partial(peer, n, count) for n in (1, CORES)}
        assert rms(tv(image), exact) <= TARGET
    many = {name: lambda run=run: [run() for _ in range(10)] for name, run in runners.items()}
    times, crops = race(many, device), range(len(runners) // 3)
    ours = np.array([times[index, "ours"] for index in crops]) / 10
    best = np.array([min(times[index, 1], times[index, CORES]) for index in crops]) / 10
    ratio = record("TVDenoise", "one 32×32 image", "proxTV", best.sum() / ours.sum())
    ratio += f" ({min(best / ours):.1f} to {max(best / ours):.1f})"
    yield [
        "one 32×32 crop of each photo",
        milliseconds(ours.mean()),
        milliseconds(best.mean()),
        ratio,
    ]


def direct_tables(device):
    if find_spec("prox_tv"):
        header = ["8×100,000", "torchpd", "with backward", "proxTV's method", "time", "ratio"]
        print_table("TV on long series", header, series_rows(device))
        header = ["input", "torchpd, default options", "proxTV", "ratio"]
        print_table("TV on a small image", header, small_rows(device))


def peers_table(device):
    print_table(
        "TV against its peers",
        ["problem, weight", "solver", "iterations", "time", "ratio"],
        peer_rows(device),
    )


def boundary_table(device):
    """Isotropic TV on photos that are cut into patches, each boundary at its best weight."""

    def best_psnr(clean, boundary):
        noisy, weights = with_noise(clean).to(device), np.arange(0.04, 0.15, 0.01)
        layers = (torchpd.TVDenoise(w, isotropic=True, boundary=boundary) for w in weights)
        return f"{max(psnr(tv(noisy).cpu(), clean) for tv in layers):.2f} dB"

    def row(size):
        clean = photos().unfold(-2, size, size).unfold(-2, size, size).reshape(-1, 1, size, size)
        return [f"{size}²", best_psnr(clean, "periodic"), best_psnr(clean, "neumann")]

    print_table("TV's boundary", ["patches", "periodic", "neumann"], map(row, (32, 256)))
