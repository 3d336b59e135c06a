"""Restore images from blur, missing pixels, undersampled MRI, few CT views and few photons."""

from typing import NamedTuple

import skimage.data
import skimage.transform
import torch
from common import panels, parser, save, show
from quality import psnr
from sample_data import photos, with_noise
from scanners import fourier_samples, tomography
from tqdm import tqdm, trange

from torchpd import TVReconstruct
from torchpd.operators import Convolution, Mask

args = parser(__doc__).parse_args()
size, edges = 16 if args.quick else 192, {"isotropic": True, "boundary": "neumann"}
torch.manual_seed(0)


class Result(NamedTuple):
    clean: torch.Tensor
    before: torch.Tensor
    restored: torch.Tensor


def gaussian_blur(std):
    bell = torch.signal.windows.gaussian(2 * round(2.5 * std) + 1, std=std)
    return Convolution(bell.outer(bell) / bell.sum() ** 2, boundary="reflect")


def phantom():
    image = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
    return torch.tensor(image, dtype=torch.float32)[None, None]


def degraded_photo(operator, weight):
    clean = photos(size, ["camera"])
    measured = with_noise(operator(clean), 0.01)
    return Result(clean, measured, TVReconstruct(weight, **edges)(measured, operator))


def mri():
    axis = torch.linspace(-1, 1, size)
    clean = torch.polar(phantom(), axis + axis[:, None].square())  # coils add a smooth phase
    kept = (torch.rand(size) < 0.2) | (torch.fft.fftfreq(size).abs() < 0.04)
    scanner = fourier_samples(kept)
    spectrum = scanner(clean + 0.02 * torch.randn_like(clean))
    restored = TVReconstruct(0.01, **edges)(spectrum, scanner)
    return Result(clean.abs(), scanner.adjoint(spectrum).abs(), restored.abs())


def ct(views=20):
    clean, scanner = phantom(), tomography(size, views)
    sinogram = with_noise(scanner(clean), 0.3)
    ramp = torch.fft.rfftfreq(2 * sinogram.shape[-1])
    filtered = torch.fft.irfft(torch.fft.rfft(sinogram, 2 * sinogram.shape[-1]) * ramp)
    back_projection = scanner.adjoint(filtered[..., : sinogram.shape[-1]]) * torch.pi / views
    return Result(clean, back_projection, TVReconstruct(1.0, lower=0, **edges)(sinogram, scanner))


def photon_counts(peak=8):
    """The weight is learned on small crops of other photos."""
    lens, layer = (
        gaussian_blur(1.0),
        TVReconstruct(0.05, loss="poisson", learn_weight=True, **edges),
    )
    crops = photos(max(size // 8, 8), ["astronaut", "coins", "chelsea"])
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.2, betas=(0.5, 0.8))
    for _ in trange(1 if args.quick else 20, desc="learning the weight", leave=False):
        optimizer.zero_grad()
        counts = torch.poisson(peak * lens(crops))
        (layer(counts, lens) / peak - crops).square().mean().log().backward()
        optimizer.step()
    tqdm.write(f"learned weight: {layer.weight.item():.2f}, from 0.05")
    clean = photos(size, ["camera"])
    counts = torch.poisson(peak * lens(clean))
    with torch.no_grad():
        return Result(clean, counts / peak, layer(counts, lens) / peak)


tasks = {
    "blurred": lambda: degraded_photo(gaussian_blur(2.0), 0.001),
    "70% missing": lambda: degraded_photo(Mask(torch.rand(size, size) < 0.3), 0.01),
    "MRI, zero-filled": mri,
    "CT, filtered back-projection": ct,
    "8 photons for white": photon_counts,
}
figure, axes = panels(3, len(tasks), (3.0, 3.0))
for column, (name, task) in zip(axes.T, tqdm(tasks.items()), strict=True):
    clean, before, restored = task()
    tqdm.write(f"{name}: {psnr(before, clean):.1f} dB -> {psnr(restored, clean):.1f} dB")
    show(column[0], clean, "original")
    show(column[1], before, f"{name}, {psnr(before, clean):.1f} dB")
    show(column[2], restored, f"restored, {psnr(restored, clean):.1f} dB")
save(figure, args.out, "reconstruct.png")
