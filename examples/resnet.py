"""Classify noisy digits with a torchvision ResNet, with and without TVDenoise after its stem."""

import sklearn.datasets
import torch
from common import panels, parser, save
from torch import nn
from torchvision.models.resnet import BasicBlock, ResNet
from tqdm import tqdm

import torchpd

NOISE, TRAINING, BATCH = 1.0, 1280, 64


def network(with_tv):
    torch.manual_seed(0)
    net = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=10)
    if with_tv:
        weights = torch.full((1, 64, 1, 1), 0.2)
        tv = torchpd.TVDenoise(weights, boundary="neumann", learn_weight=True, tol=1e-3)
        net.bn1 = nn.Sequential(net.bn1, tv)
    return net


def noisy(images):
    return (images + NOISE * torch.randn_like(images)).expand(-1, 3, -1, -1)


def train(net, images, labels, test, epochs, name):
    """The test accuracy after each epoch."""
    optimizer, accuracies = torch.optim.Adam(net.parameters()), []
    steps = epochs * len(images) // BATCH
    rates = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=steps)
    with tqdm(total=steps, desc=name) as bar:
        for _ in range(epochs):
            for batch in torch.randperm(len(images)).split(BATCH):
                optimizer.zero_grad()
                nn.functional.cross_entropy(
                    net.train()(noisy(images[batch])), labels[batch]
                ).backward()
                optimizer.step()
                rates.step()
                bar.update()
            with torch.no_grad():
                accuracies.append((net.eval()(test[0]).argmax(1) == test[1]).float().mean().item())
    return accuracies


args = parser(__doc__).parse_args()
digits = sklearn.datasets.load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
images, labels = nn.functional.interpolate(images, 32, mode="bilinear"), torch.tensor(digits.target)
count, epochs = (BATCH, 1) if args.quick else (TRAINING, 6)
torch.manual_seed(1)
test = noisy(images[TRAINING:][:count]), labels[TRAINING:][:count]
figure, axis = panels(1, 1)
for name, with_tv in (("plain", False), ("with TVDenoise", True)):
    net = network(with_tv)
    accuracies = train(net, images[:count], labels[:count], test, epochs, name)
    axis.plot(range(1, epochs + 1), accuracies, "o-", label=name)
    print(f"{name}: test accuracy {accuracies[-1]:.1%}")
weights = net.bn1[1].weight
print(f"learned weights, all 0.2 at first, run from {weights.min():.3f} to {weights.max():.3f}")
axis.set(xlabel="epoch", ylabel="test accuracy")
axis.legend()
save(figure, args.out, "resnet.png")
