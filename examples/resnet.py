"""Train a ResNet on clean digits, with and without TVDenoise in front, and test it under noise."""

import sklearn.datasets
import torch
from common import panels, parser, save
from torch import nn
from torchvision.models.resnet import BasicBlock, ResNet
from tqdm import tqdm

import torchpd

TEST_NOISE, TRAINING, BATCH = (0.0, 0.2, 0.4, 0.6, 0.8), 1280, 64


def network(with_tv):
    net = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=10)
    net.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
    tv = torchpd.TVDenoise(0.3, isotropic=True, boundary="neumann", learn_weight=True, tol=1e-3)
    return nn.Sequential(tv, net) if with_tv else net


def train(net, images, labels, epochs):
    optimizer, steps = torch.optim.Adam(net.parameters()), epochs * len(images) // BATCH
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(net(images[batch]), labels[batch]).backward()
            optimizer.step()
            rates.step()


@torch.no_grad()
def accuracies(net, images, labels):
    noise = torch.randn_like(images)
    guesses = torch.stack([net.eval()(images + level * noise).argmax(1) for level in TEST_NOISE])
    return (guesses == labels).float().mean(1)


args = parser(__doc__).parse_args()
digits = sklearn.datasets.load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
images, labels = nn.functional.interpolate(images, 32, mode="bilinear"), torch.tensor(digits.target)
count, epochs, seeds = (BATCH, 1, 1) if args.quick else (TRAINING, 3, 4)
figure, axis = panels(1, 1)
for name, with_tv in (("plain", False), ("with TVDenoise", True)):
    runs = []
    for seed in tqdm(range(seeds), desc=name):
        torch.manual_seed(seed)
        train(net := network(with_tv), images[:count], labels[:count], epochs)
        runs.append(accuracies(net, images[TRAINING:][:count], labels[TRAINING:][:count]))
    found = torch.stack(runs)
    low, mean, high = found.amin(0), found.mean(0), found.amax(0)
    axis.plot(TEST_NOISE, mean, "o-", label=name)
    axis.fill_between(TEST_NOISE, low, high, alpha=0.2)
    for row in zip(TEST_NOISE, mean, low, high, strict=True):
        print("{}, noise {}: {:.1%} ({:.1%} to {:.1%})".format(name, *row))
axis.set(xlabel="noise at test time", ylabel="test accuracy")
axis.legend()
save(figure, args.out, "resnet.png")
