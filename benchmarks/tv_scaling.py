"""How TVDenoise's time and memory follow the size, the weight, the method and the backward mode."""

import functools
import itertools

import torch

from examples.sample_data import photos, with_noise

from .harness import extra_peak_megabytes, in_new_process, milliseconds, print_table, race
from .scoreboard import OURSELVES, record
from .tv import layer

WEIGHTS = (0.01, 0.03, 0.1, 0.5, 2, 10)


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
        "64×64×8×8": (photo.unfold(2, 8, 8).unfold(3, 8, 8)[:4].reshape(64, 64, 8, 8), 2),
    }
    costs = {}
    for name, (clean, ndim) in inputs.items():
        signal, cells = with_noise(clean).to(device), []
        for isotropic in (False, True):
            tv = layer(ndim=ndim, isotropic=isotropic)
            updates = tv.solve(signal).iterations.float().mean() * signal.numel()
            seconds = race({0: functools.partial(tv, signal)}, device, rounds=7, budget=3)[0]
            costs[name, isotropic] = 1e9 * seconds / updates
            cells += [milliseconds(seconds), f"{costs[name, isotropic]:.2f}"]
        yield [name, *cells]
    ratio = costs["8×256²", True] / costs["one 128³ volume", True]
    record(OURSELVES, "TV on 128³, per pixel and iteration", "256² images", ratio)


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
            f"from benchmarks.tv_scaling import print_peak; print_peak('{device}', **{options})"
        )
        yield [name, milliseconds(times[name]), f"{peak:,.0f} MB"]


def print_photo_peak(device, weight, **options):
    """In multiples of the photo's size."""
    device, tv = torch.device(device), layer(weight, **options)
    photo = with_noise(photos(250, ["astronaut", "camera", "coins"])[:, 0].repeat(1, 12, 16))
    photo = photo.to(device)
    tv(photo[:, :200, :200])  # loads the kernels
    print(extra_peak_megabytes(lambda: tv(photo), device) * 2**20 / photo.nbytes)


def photo_rows(device):
    variants = {
        "anisotropic": {},
        "isotropic": {"isotropic": True},
        "isotropic, coupled": {"isotropic": True, "couple_channels": True},
    }
    for name, options in variants.items():
        call = "from benchmarks.tv_scaling import print_photo_peak as p; p('{}', {}, **{})"
        peaks = [in_new_process(call.format(device, weight, options)) for weight in (0.1, 0.5)]
        yield [name, *(f"{peak:.1f}×" for peak in peaks)]


def method_rows(device):
    inputs = {"8×256²": with_noise(photos()), "one 32×32": with_noise(photos(32, ["camera"]))}
    cube = torch.nn.functional.pad(torch.ones(32, 32, 32), (16,) * 6)
    cases = [
        *itertools.product(inputs.items(), (False, True)),
        (("64³ cube", with_noise(cube)), False),
    ]
    for (size, images), isotropic in cases:
        cells, images = [], images.to(device)
        make = functools.partial(layer, ndim=3 if images.ndim == 3 else 2, isotropic=isotropic)
        for weight in WEIGHTS:
            names = ["auto", "linearized", *["chains"] * (not isotropic)]
            layers = {name: make(weight, method=name) for name in names}
            runners = {name: functools.partial(tv, images) for name, tv in layers.items()}
            for run in runners.values():
                run()  # loads the kernels
            times = race(runners, device, rounds=15, budget=2)
            fft = make(weight, method="fft", on_failure="ignore", max_iter=20)
            while True:  # until it converges, or has lost
                seconds = race({0: functools.partial(fft, images)}, device, rounds=1)[0]
                if seconds > times["auto"] or fft.solve(images).converged.all():
                    break
                fft.max_iter *= 2
            times["fft"] = seconds
            auto = times.pop("auto")
            cells.append(f"{milliseconds(auto)}, {auto / min(times.values()):.2f}")
        yield [f"{size}, {'isotropic' if isotropic else 'anisotropic'}", *cells]


def methods_table(device):
    header = ["input", *(f"weight {weight}" for weight in WEIGHTS)]
    print_table(
        '"auto": its time, and that over the best named method', header, method_rows(device)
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
    header = ["12-megapixel RGB photo", "weight 0.1", "weight 0.5"]
    print_table("Extra peak memory, over the photo's own", header, photo_rows(device))
