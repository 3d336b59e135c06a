"""How the error of a gradient follows `tol`."""

import torch

import torchpd
from examples.sample_data import photos, with_noise

from .harness import print_table

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


def solution_and_gradient(layer, noisy, clean, *arguments):
    leaf = noisy.clone().requires_grad_()
    x = layer(leaf, *arguments)
    return x.detach(), torch.autograd.grad((x - clean).square().sum(), leaf)[0]


def row(name, make_layer, noisy, clean, *arguments):
    reference = make_layer(tol=1e-11, backward="implicit", backward_tol=1e-5)
    exact, wanted = solution_and_gradient(reference, noisy, clean, *arguments)
    cells = []
    for tol in TOLERANCES:
        x, found = solution_and_gradient(make_layer(tol=tol), noisy, clean, *arguments)
        distance, error = (
            (x - exact).square().mean().sqrt(),
            (found - wanted).norm() / wanted.norm(),
        )
        cells.append(f"{distance:.0e}, {error:.1%}")
    return [name, *cells]


def rows(device):
    clean = photos(64, ("camera", "chelsea")).double().to(device)
    for norm in ("anisotropic", "isotropic"):
        for backward in ("implicit", "unrolled"):

            def denoiser(norm=norm, backward=backward, **options):
                return torchpd.TVDenoise(
                    0.1, isotropic=norm == "isotropic", backward=backward, **options
                )

            yield row(f"{norm}, {backward}", denoiser, with_noise(clean), clean)

    def deblurrer(**options):
        return torchpd.TVReconstruct(0.01, **options)

    blur = torchpd.operators.Convolution(clean.new_ones(3, 3) / 9)
    measured = with_noise(blur(clean), 0.02)
    yield row("anisotropic deblurring, implicit", deblurrer, measured, clean, blur)


def main(device):
    header = ["RMS error of x, error of the gradient", *(f"tol={tol:.0e}" for tol in TOLERANCES)]
    print_table("Gradient error", header, rows(device))
