"""A TV layer beside a convolution block, on the feature maps of a pretrained ResNet-18."""

import torch
from torch import nn

import torchpd
from examples.sample_data import photos

from .harness import milliseconds, print_table, race

WEIGHTS = 0.05, 0.15, 0.3
FORMS = {
    "float32": {},
    "channels_last": {"memory_format": torch.channels_last},
    "bfloat16 autocast": {"dtype": torch.bfloat16},
}


def feature_maps():
    """After each of the four stages, for eight photos."""
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import resnet18

    net = resnet18().eval()
    net.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    with torch.no_grad():
        x = ((photos(224) - 0.45) / 0.225).expand(-1, 3, -1, -1)
        maps = [net.maxpool(net.relu(net.bn1(net.conv1(x))))]
        for stage in (net.layer1, net.layer2, net.layer3, net.layer4):
            maps.append(stage(maps[-1]))
    return maps[1:]


def training_step(module, maps):
    leaf, generator = maps.clone().requires_grad_(), torch.Generator().manual_seed(0)
    incoming = torch.empty_like(maps).copy_(torch.randn(maps.shape, generator=generator))

    def step():
        with torch.autocast(maps.device.type, torch.bfloat16, maps.dtype == torch.bfloat16):
            result = module(leaf)
        result.backward(incoming)

    return step


def row(maps, device, form):
    channels = maps.shape[1]
    block = nn.Sequential(
        nn.Conv2d(channels, channels, 3, padding=1, bias=False), nn.BatchNorm2d(channels), nn.ReLU()
    )
    modules = {"block": block} | {
        (isotropic, weight): torchpd.TVDenoise(
            torch.full((1, channels, 1, 1), weight), isotropic=isotropic, learn_weight=True
        )
        for isotropic in (False, True)
        for weight in WEIGHTS
    }
    given = maps.to(device, **FORMS[form])
    steps = {key: training_step(one.to(device), given) for key, one in modules.items()}
    times, name, cells = race(steps, device), "×".join(map(str, maps.shape)), []
    for isotropic in (False, True):
        ratios = [times[isotropic, weight] / times["block"] for weight in WEIGHTS]
        cells.append(", ".join(f"{ratio:.2g}" for ratio in ratios))
    return [name, form, f"{(maps == 0).float().mean():.0%}", milliseconds(times["block"]), *cells]


def feature_maps_table(device):
    weights = ", ".join(map(str, WEIGHTS))
    header = ["maps", "as", "zeros", "block", f"anisotropic at {weights}", "isotropic"]
    rows = (row(maps, device, form) for maps in feature_maps() for form in FORMS)
    print_table("Forward and backward, over a 3×3 convolution, batch norm and ReLU", header, rows)
