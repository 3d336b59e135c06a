"""TVDenoise against its peers at an RMS error of 1e-4, and its scaling in size and memory."""

import functools
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import skimage.restoration
import torch

import torchpd
from examples.sample_data import photos, with_noise

from .harness import (
    cheapest,
    extra_peak_megabytes,
    fewest_iterations,
    in_new_process,
    milliseconds,
    print_table,
    race,
    with_threads,
)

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
    for weight in (0.1, 0.5):
        for isotropic in (False, True):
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
        cells = [milliseconds(best), f"{best / times['forward']:.0f}"] if best else ["–", "–"]
        yield ["", name, count or "too many", *cells]


def size_rows(device):
    photo = photos()
    volume = photos(255, ["camera"])[0, 0].unfold(0, 128, 1).permute(0, 2, 1)[None, ..., :128]
    inputs = {
        "8×256²": (photo, 2),
        "80×256²": (photo.repeat(10, 1, 1, 1), 2),
        "one 256² image": (photo[0], 2),
        "one 2048² image": (photos(512, ["camera"]).repeat(1, 1, 4, 4), 2),
        "one 128³ volume": (volume, 3),
        "32×64×32×32": (
            photo.unfold(2, 32, 14).unfold(3, 32, 14)[:, :, :16, :16].reshape(32, 64, 32, 32),
            2,
        ),
    }
    for name, (clean, ndim) in inputs.items():
        signal, cells = with_noise(clean).to(device), []
        for isotropic in (False, True):
            tv = layer(ndim=ndim, isotropic=isotropic)
            seconds = race(
                {0: lambda tv=tv, signal=signal: tv(signal)}, device, rounds=3, budget=3
            )[0]
            updates = tv.solve(signal).iterations.float().mean() * signal.numel()
            cells += [milliseconds(seconds), f"{1e9 * seconds / updates:.2f}"]
        yield [name, *cells]


def training_step(device, **options):
    leaf = with_noise(photos()).to(device).requires_grad_()
    tv = layer(isotropic=True, tol=0, **options)
    tv(leaf[:1, :, :8, :8]).sum().backward()  # loads the kernels
    return lambda: tv(leaf).square().sum().backward()


def print_peak(device, **options):
    device = torch.device(device)
    print(extra_peak_megabytes(training_step(device, **options), device))


def backward_rows(device):
    unrolled = {"backward": "unrolled", "max_iter": 100}
    modes = {
        "implicit, 100 iterations": {"max_iter": 100},
        "implicit, 1000 iterations": {"max_iter": 1000},
        "unrolled, 100, fused": unrolled,
        "unrolled, 400, fused": unrolled | {"max_iter": 400},
        "unrolled, 100, torch with checkpoints": unrolled | {"backend": "torch"},
        "unrolled, 100, plain autograd": unrolled | {"backend": "torch", "checkpoint": False},
    }
    times = race(
        {name: training_step(device, **options) for name, options in modes.items()},
        device,
        rounds=3,
    )
    for name, options in modes.items():
        peak = in_new_process(
            f"from benchmarks.tv import print_peak; print_peak('{device}', **{options})"
        )
        yield [name, milliseconds(times[name]), f"{peak:,.0f} MB"]


def start_up_rows(device):
    timed = (
        "from time import perf_counter as now; import torch; {}; t = now(); {}; print(now() - t)"
    )
    yield [
        "`import torchpd` after `import torch`",
        milliseconds(in_new_process(timed.format("0", "import torchpd"))),
    ]
    first_call = timed.format(
        f"import torchpd; x = torch.rand(256, 256, device='{device}')", "torchpd.TVDenoise(0.1)(x)"
    )
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        for name in ("first call, compiling", "first call, from the cache"):
            yield [name, milliseconds(in_new_process(first_call, env))]


def peers_table(device):
    print_table(
        "TV against its peers",
        ["problem, weight", "solver", "iterations", "time", "ratio"],
        peer_rows(device),
    )


def scaling_tables(device):
    header = [
        "input",
        "anisotropic",
        "ns per pixel and iteration",
        "isotropic",
        "ns per pixel and iteration",
    ]
    print_table("TV sizes", header, size_rows(device))
    print_table(
        "TV backward modes",
        ["mode", "forward and backward", "extra peak memory"],
        backward_rows(device),
    )
    print_table("Start-up", ["step", "time"], start_up_rows(device))
