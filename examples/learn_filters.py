"""Learn the filters of an l1 penalty on photos, and compare with TV and TGV on other photos."""

import time

import torch
from common import panels, parser, save, show
from quality import psnr
from sample_data import photos, with_noise
from tqdm import tqdm

import torchpd
from torchpd.operators import FilterBank
from torchpd.terms import L1, SquaredDistance

args = parser(__doc__).parse_args()
size, count, updates, steps = (32, 4, 2, 3) if args.quick else (128, 16, 400, 12)
weights = [0.07] if args.quick else [0.05, 0.06, 0.07, 0.08, 0.09, 0.1, 0.12]
NOISE, PATCH, RIM = 0.1, 32, 3
torch.manual_seed(0)
everything = photos(256)
training, clean = everything[0::2], everything[1::2, :, 64 : 64 + size, 64 : 64 + size]
noisy = with_noise(clean, NOISE)
taps = torch.nn.Parameter(0.002 * torch.randn(count, 1, 5, 5))


def objective(image, boundary="periodic"):
    filters = taps - taps.mean((-2, -1), keepdim=True)  # so that a constant costs nothing
    return SquaredDistance(image) + L1() @ FilterBank(filters, boundary)


# A few fixed steps are cheaper than a solve, and their gradient does not jump at every kink.
fast = torchpd.Unrolled(torchpd.Minimize(), steps)
groups = [{"params": [taps], "lr": 1e-3}, {"params": fast.parameters(), "lr": 1e-2}]
optimizer = torch.optim.Adam(groups)
decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
for _ in tqdm(range(updates), "training"):
    rows, columns = torch.randint(256 - PATCH, (2, len(training))).tolist()
    corners = zip(training, rows, columns, strict=True)
    patches = torch.stack([image[:, i : i + PATCH, j : j + PATCH] for image, i, j in corners])
    error = fast(objective(patches + NOISE * torch.randn_like(patches))) - patches
    optimizer.zero_grad()
    error[..., RIM:-RIM, RIM:-RIM].square().mean().log().backward()  # the rim wraps around
    optimizer.step()
    decay.step()


def at_best_weight(layer):
    weight = max(tqdm(weights, type(layer).__name__), key=lambda w: psnr(layer(noisy, w), clean))
    return lambda: layer(noisy, weight)


def in_fixed_steps():
    mirrored = torch.nn.functional.pad(noisy, [8] * 4, "reflect")
    return fast(objective(mirrored))[..., 8:-8, 8:-8]


with torch.no_grad():
    methods = {
        "TV": at_best_weight(torchpd.TVDenoise(1.0, isotropic=True, boundary="neumann")),
        "TGV": at_best_weight(torchpd.TGVDenoise(1.0, boundary="neumann", tol=1e-4)),
        f"filters, {steps} steps": in_fixed_steps,
        "filters, solved": lambda: torchpd.Minimize(tol=1e-4)(objective(noisy, "reflect")),
    }
    figure, axes = panels(1, len(methods) + 1, (3.2, 3.4))
    for (name, denoise), axis in zip(methods.items(), axes, strict=False):
        start = time.perf_counter()
        x = denoise()
        print(f"{name}: {psnr(x, clean):.2f} dB in {time.perf_counter() - start:.2f} s")
        show(axis, x[0], f"{name}, {psnr(x, clean):.2f} dB")
    tiles = torch.nn.functional.pad(taps[:, 0] / taps.abs().max(), [0, 1, 0, 1], value=1)
    side = int(count**0.5)
    show(
        axes[-1],
        tiles.view(side, side, 6, 6).transpose(1, 2).flatten(2).flatten(0, 1),
        "the filters",
        vmin=-1,
    )
save(figure, args.out, "learn_filters.png")
