"""TV turns smooth shading into steps, and TGV keeps it. Each gets the best of a few weights."""

import skimage.color
import skimage.data
import torch
from common import panels, parser, save, show
from quality import psnr
from sample_data import with_noise
from tqdm import tqdm

import torchpd

args = parser(__doc__).parse_args()
size, weights = (24, [0.04]) if args.quick else (128, [0.02, 0.03, 0.04, 0.05, 0.06])
face = skimage.color.rgb2gray(skimage.data.astronaut())[60 : 60 + size, 160 : 160 + size]
clean = torch.tensor(face, dtype=torch.float32)
images = {"original": clean, "noisy": with_noise(clean, 0.05)}
layers = {
    "TV": torchpd.TVDenoise(1.0, isotropic=True, boundary="neumann"),
    "TGV": torchpd.TGVDenoise(1.0, boundary="neumann"),
}
for name, layer in layers.items():
    results = [layer(images["noisy"], weight) for weight in tqdm(weights, name)]
    images[name] = max(results, key=lambda x: psnr(x, clean))

figure, axes = panels(2, 4, (3.2, 3.2))
row = 5 * size // 8
for (name, image), (above, below) in zip(images.items(), axes.T, strict=True):
    title = name if image is clean else f"{name}, {psnr(image, clean):.2f} dB"
    print(title)
    show(above, image, title)
    below.plot(clean[row], color="lightgrey")
    below.plot(image[row])
    below.set(title=f"row {row}", ylim=(0, 1))
save(figure, args.out, "smooth_shading.png")
