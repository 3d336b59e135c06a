"""Section 3.2: Algorithm 2 on TV denoising."""

import math

import skimage.data
import skimage.io
import torch
from common import panels, save, show
from quality import psnr

import torchpd
from torchpd import operators, terms
from torchpd.schedules import Accelerated, Constant

from .baselines import chambolle_pock
from .tracing import layer_run, plot, trace

WEIGHT = 0.04
SETTINGS = {
    "ADMM": ("exact", Constant(beta=10)),
    "accelerated ADMM": ("exact", Accelerated(gamma=1 / 16)),
    "linearized ADMM": ("linearized", Constant(beta=1 / 16)),
    "accelerated linearized ADMM": ("linearized", Accelerated(gamma=1 / 160)),
}


def images(args):
    """The clean image, and a copy with noise of a tenth of its norm."""
    clean = (
        torch.tensor(skimage.io.imread(args.image) if args.image else skimage.data.camera()) / 255
    )
    clean = clean[::16, ::16] if args.quick else clean
    noise = torch.randn_like(clean)
    return clean, clean + 0.1 * clean.norm() / noise.norm() * noise


def figure_4(args):
    clean, noisy = images(args)
    schedule = SETTINGS["accelerated ADMM"][1]
    denoised = torchpd.TVDenoise(WEIGHT, method="fft", schedule=schedule, tol=0, max_iter=200)(
        noisy
    )
    print(f"Figure 4: {psnr(noisy, clean):.2f} dB -> {psnr(denoised, clean):.2f} dB")
    figure, axes = panels(1, 3, (3.2, 3.4))
    show(axes[0], clean, "original")
    show(axes[1], noisy, f"noisy, {psnr(noisy, clean):.2f} dB")
    show(axes[2], denoised, f"denoised, {psnr(denoised, clean):.2f} dB")
    save(figure, args.out, "figure_4.png")


def figure_5(args):
    noisy, D, iterations = images(args)[1], operators.FiniteDifference(), 5 if args.quick else 500

    def objective(x, y):
        return (x - noisy).square().sum() / 2 + WEIGHT * y.abs().sum()

    exact = torchpd.TVDenoise(WEIGHT, tol=1e-13)(noisy)
    best = objective(exact, D(exact))

    def measure(iterate):
        y, x = iterate
        split = (math.nan,) * 2 if y is None else (objective(x, y) - best, (D(x) - y).norm())
        return *split, objective(x, D(x)) - best

    parts = {"f": terms.L1(WEIGHT), "g": terms.SquaredDistance(noisy), "B": -1.0, "C": D}
    parts["warm_start"] = D(noisy), noisy
    runs = {
        name: layer_run(torchpd.LADMM, parts, method=m, schedule=s)
        for name, (m, s) in SETTINGS.items()
    }
    runs["Chambolle-Pock"] = chambolle_pock(noisy, WEIGHT, D)
    traces = {
        name: trace(f"Figure 5, {name}", run, iterations, measure) for name, run in runs.items()
    }
    figure, axes = panels(2, 2, (5, 3.6))
    plot(axes[0, 0], traces, 0, "|G(X, Y) − G*|")
    plot(axes[0, 1], traces, 1, "‖DX − Y‖")
    plot(axes[1, 0], traces, 2, "|F(X) − F*|")
    plot(axes[1, 1], traces, 2, "|F(X) − F*|", against_time=True)
    save(figure, args.out, "figure_5.png")
