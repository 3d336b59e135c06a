"""How long the first forward and backward pass of a process takes, with and without the cache."""

import os
import tempfile

from .harness import in_new_process, print_table

SCRIPT = """
import time, torch
start = time.perf_counter()
import torchpd
from torchpd.terms import L2Ball, NonNegative, SquaredDistance
v = torch.randn({shape}, device="{device}", requires_grad=True)
({call}).square().sum().backward()
print(time.perf_counter() - start)
"""
TV = "torchpd.TVDenoise(0.1)(v)"
QP = "torchpd.QP()(torch.eye(10, device=v.device), v, lower=0)"
CONE = "torchpd.Minimize()(SquaredDistance(v) + L2Ball(1.0) + NonNegative())"
CALLS = {
    "`import torchpd` alone, after `import torch`": ((1,), "v"),
    "TV on images": ((8, 64, 64), TV),
    "one small QP": ((10,), QP),
    "a batch of them": ((64, 10), QP),
    "one problem with a cone": ((10,), CONE),
    "a batch of those": ((64, 10), CONE),
}


def row(name, shape, call, device):
    script = SCRIPT.format(shape=shape, call=call, device=device)
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        return [name, *(f"{in_new_process(script, env):.1f} s" for _ in range(2))]


def table(device):
    rows = (row(name, *case, device) for name, case in CALLS.items())
    print_table("Start-up", ["first forward and backward", "compiling", "from the cache"], rows)
