"""Train a ResNet on clean digits behind TVDenoise, a blur or a median, and test it under noise."""

import sklearn.datasets
import torch
from common import panels, parser, save
from torch import nn
from torch.utils.benchmark import Timer
from torchvision.models.resnet import BasicBlock, ResNet
from torchvision.transforms import GaussianBlur
from tqdm import tqdm

import torchpd

NOISE, BATCH = (0.0, 0.2, 0.4, 0.6, 0.8), 64
TRAINING, VALIDATION, TEST = slice(1152), slice(1152, 1400), slice(1400, None)


class Median(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.size = size

    def forward(self, images):
        padded = nn.functional.pad(images, [self.size // 2] * 4, mode="reflect")
        windows = padded.unfold(-2, self.size, 1).unfold(-2, self.size, 1)
        return windows.flatten(-2).median(-1).values


def total_variation(weight):
    return torchpd.TVDenoise(weight, isotropic=True, boundary="neumann", tol=1e-3)


# Each filter gets four tries, of which the validation images pick one.
FILTERS = {
    "no filter": (nn.Identity, [None]),
    "TVDenoise": (total_variation, [0.15, 0.3, 0.5, 0.8]),
    "Gaussian blur": (lambda sigma: GaussianBlur(6 * sigma + 1, sigma), [1, 2, 3, 4]),
    "median": (Median, [3, 5, 7, 9]),
}


def trained(front, seed):
    torch.manual_seed(seed)
    resnet = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=10)
    resnet.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
    net, inputs, targets = nn.Sequential(front, resnet), *split(TRAINING)
    optimizer, steps = torch.optim.Adam(net.parameters()), epochs * len(inputs) // BATCH
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    for _ in range(epochs):
        for batch in torch.randperm(len(inputs)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(net(inputs[batch]), targets[batch]).backward()
            optimizer.step()
            rates.step()
    return net.eval()


def split(part):
    return images[part][:limit], labels[part][:limit]


@torch.no_grad()
def accuracies(net, part):
    inputs, targets = split(part)
    noise = torch.randn(inputs.shape, generator=torch.Generator().manual_seed(0))
    guesses = torch.stack([net(inputs + level * noise).argmax(1) for level in NOISE])
    return (guesses == targets).float().mean(1)


def milliseconds(front):
    given = {"front": front, "x": images[:BATCH] + NOISE[2] * torch.randn_like(images[:BATCH])}
    return 1e3 * Timer("front(x)", globals=given).blocked_autorange().median


args = parser(__doc__).parse_args()
digits = sklearn.datasets.load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
images, labels = nn.functional.interpolate(images, 32, mode="bilinear"), torch.tensor(digits.target)
limit, epochs, seeds = (BATCH, 1, 1) if args.quick else (None, 3, 3)
figure, axis = panels(1, 1)
for name, (make, settings) in FILTERS.items():
    best = settings[0]
    if len(settings) > 1 and not args.quick:
        tries = tqdm(settings, desc=f"tuning {name}")
        best = max(tries, key=lambda own: accuracies(trained(make(own), seeds), VALIDATION).mean())
    runs = [accuracies(trained(make(best), seed), TEST) for seed in tqdm(range(seeds), desc=name)]
    found = torch.stack(runs)
    low, mean, high = found.amin(0), found.mean(0), found.amax(0)
    axis.plot(NOISE, mean, "o-", label=name)
    axis.fill_between(NOISE, low, high, alpha=0.2)
    print(f"{name}, setting {best}: {milliseconds(make(best)):.2f} ms per batch on one thread")
    for row in zip(NOISE, mean, low, high, strict=True):
        print("  noise {}: {:.1%} ({:.1%} to {:.1%})".format(*row))
axis.set(xlabel="noise at test time", ylabel="test accuracy")
axis.legend()
save(figure, args.out, "resnet.png")
