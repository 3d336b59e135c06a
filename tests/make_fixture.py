"""Stores state dicts and their outputs for this release: python tests/make_fixture.py."""

import torch
from cases import CASES
from test_persistence import FIXTURES, LAYERS

import torchpd

torch.manual_seed(0)
stored = {}
with torch.no_grad():
    for name, make in LAYERS.items():
        layer, v = make(), torch.randn(2, 12, dtype=torch.float64)
        for tensor in layer.state_dict().values():
            tensor += 0.02 * torch.randn_like(tensor)
        stored[name] = {
            "state_dict": layer.state_dict(),
            "input": v,
            "output": CASES[name].call(layer, v),
        }
with open(FIXTURES / f"{torchpd.__version__}.pt", "xb") as file:
    torch.save(stored, file)
