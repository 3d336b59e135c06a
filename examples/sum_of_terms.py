"""Undo a blur that grows from left to right, stated as a sum of terms."""

import torch
from common import panels, parser, save, show
from quality import psnr
from sample_data import photos, with_noise

import torchpd
from torchpd.operators import Convolution, FiniteDifference
from torchpd.terms import Box, GroupL2, SquaredDistance

args = parser(__doc__).parse_args()
size = 32 if args.quick else 192
clean = photos(size, ["astronaut"])[0, 0]


def gaussian(width):
    bell = torch.arange(-6, 7).div(width).square().div(-2).softmax(0)
    return Convolution(bell.outer(bell), boundary="reflect")


share = torch.linspace(0, 1, size)
blur = (1 - share) * gaussian(0.6) + share * gaussian(2.5)
measured = with_noise(blur(clean), 0.01)
variation = GroupL2(dim=-3) @ FiniteDifference(boundary="neumann")
objective = SquaredDistance(measured) @ blur + 0.001 * variation + Box(0, 1)

layer = torchpd.Minimize(tol=1e-4)
print(layer.explain(objective))
restored = layer.solve(objective, progress=True).x
print(f"PSNR {psnr(measured, clean):.2f} dB before and {psnr(restored, clean):.2f} dB after")
figure, axes = panels(1, 3, (4, 4))
images = {"original": clean, "measured": measured, "restored": restored}
for axis, (title, image) in zip(axes, images.items(), strict=True):
    show(axis, image, title)
save(figure, args.out, "sum_of_terms.png")
