"""Deblur a photo, and fill in one that has lost 70% of its pixels."""

import torch
from common import panels, parser, psnr, save, show
from sample_data import photos, with_noise
from tqdm import tqdm

import torchpd
from torchpd.operators import Convolution, Mask

args = parser(__doc__).parse_args()
torch.manual_seed(0)
clean = photos(24 if args.quick else 256, ["camera"])[0, 0]
bell = torch.signal.windows.gaussian(11, std=2.0)
tasks = {
    "blurred": (Convolution(bell.outer(bell) / bell.sum() ** 2), 0.001, "periodic"),
    "70% missing": (Mask(torch.rand_like(clean) < 0.3), 0.01, "neumann"),
}
figure, axes = panels(2, 3, (3.2, 3.4))
for row, (name, (operator, weight, boundary)) in zip(axes, tasks.items(), strict=True):
    measured = with_noise(operator(clean), 0.01)
    layer = torchpd.TVReconstruct(weight, isotropic=True, boundary=boundary)
    with tqdm(desc=name) as bar:
        solution = layer.solve(measured, operator, callback=lambda step, bar=bar: bar.update())
    print(f"{name}: {psnr(measured, clean):.2f} dB -> {psnr(solution.x, clean):.2f} dB")
    show(row[0], clean, "original")
    show(row[1], measured, f"{name}, {psnr(measured, clean):.2f} dB")
    show(row[2], solution.x, f"restored, {psnr(solution.x, clean):.2f} dB")
save(figure, args.out, "reconstruct.png")
