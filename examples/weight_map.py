"""Train a small CNN to predict a per-pixel TV weight, through TVDenoise.

Under `torchrun --nproc-per-node 2 examples/weight_map.py` it uses DistributedDataParallel.
"""

import os

import torch
from common import panels, parser, save, show
from quality import psnr
from sample_data import photos, with_noise
from torch import distributed, nn
from tqdm import trange

import torchpd

TRAINING = ("astronaut", "brick", "coffee", "rocket")
HELD_OUT = ("camera", "chelsea", "coins")
CROP, BATCH = 40, 10


def uneven(clean):
    """From 0.02 at one side to 0.2 at the other. A crop sees a random stretch of that."""
    ends = (
        torch.rand(2, len(clean), 1, 1, 1) if clean.shape[-1] == CROP else torch.tensor([0.0, 1.0])
    )
    return 0.02 + 0.18 * torch.lerp(*ends, torch.linspace(0, 1, clean.shape[-1]))


# The noise's standard deviation. The network is not told it.
NOISE = {"uneven": uneven, "shot": lambda clean: (0.03 * clean).sqrt()}


class Denoiser(nn.Module):
    def __init__(self, width=24):
        super().__init__()
        self.tv = torchpd.TVDenoise(0.06, boundary="neumann", tol=1e-4)
        layers = [nn.Conv2d(2, width, 3, padding=1)]
        for dilation in (2, 3, 2, 1):
            layers += [nn.ReLU(), nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)]
        self.cnn = nn.Sequential(*layers, nn.ReLU(), nn.Conv2d(width, 1, 1))

    def weights(self, noisy):
        rough = self.tv(noisy)  # edges are easier to see in a first estimate
        return 0.3 * torch.sigmoid(
            self.cnn(torch.cat([4 * rough - 2, 8 * (noisy - rough)], 1)) - 1.3
        )

    def forward(self, noisy):
        return self.tv(noisy, weight=self.weights(noisy))


def random_crops(images, count):
    corners = torch.randint(images.shape[-1] - CROP, (count, 2))
    chosen = images[torch.randint(len(images), (count,))]
    crops = [
        image[:, i : i + CROP, j : j + CROP] for image, (i, j) in zip(chosen, corners, strict=True)
    ]
    return torch.stack([crop.rot90(turn, (1, 2)) for turn, crop in enumerate(crops)])


def train(model, noise, updates, rank, ranks):
    torch.manual_seed(1 + rank)
    images = photos(400, TRAINING)
    optimizer = torch.optim.Adam(model.parameters())
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=updates)
    for _ in trange(updates, disable=rank > 0):
        clean = random_crops(images, max(1, BATCH // ranks))
        errors = model(clean + noise(clean) * torch.randn_like(clean)) - clean
        optimizer.zero_grad()
        errors.square().mean((1, 2, 3)).sqrt().mean().backward()
        optimizer.step()
        rates.step()


@torch.no_grad()
def evaluate(model, noise, size, out):
    clean = photos(size, HELD_OUT)
    noisy = with_noise(clean, noise(clean))
    # The single weight is tuned on the held-out photos themselves, which favours it.
    score, weight = max((psnr(model.tv(noisy, w / 200), clean), w / 200) for w in range(6, 31))
    mapped = model(noisy)
    print(f"best single weight {weight}: {score:.2f} dB; weight map: {psnr(mapped, clean):.2f} dB")
    figure, axes = panels(1, 4, (3.2, 3.4))
    for axis, name, image in zip(
        axes,
        ("noisy", "one weight", "weight map"),
        (noisy, model.tv(noisy, weight), mapped),
        strict=False,
    ):
        show(axis, image[0], f"{name}, {psnr(image[0], clean[0]):.2f} dB")
    show(axes[3], model.weights(noisy)[0], "predicted weights", cmap="viridis", vmax=0.3)
    save(figure, out, "weight_map.png")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--noise", choices=NOISE, default="uneven")
    args = arguments.parse_args()
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    torch.manual_seed(0)
    model = trained = Denoiser()
    if ranks > 1:
        distributed.init_process_group("gloo")
        trained = nn.parallel.DistributedDataParallel(model)
    train(trained, NOISE[args.noise], 4 if args.quick else 1200, rank, ranks)
    if rank == 0:
        evaluate(model, NOISE[args.noise], 32 if args.quick else 256, args.out)
    if ranks > 1:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
