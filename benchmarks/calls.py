"""What a call costs when the problem is so small that the way to the kernel decides."""

import os
import statistics
from pathlib import Path

from .harness import in_new_process, print_table

ROUNDS = 5
FIXED = "tol=0, max_iter=10"
CALLS = {
    "10 iterations": (FIXED, "layer(image)"),
    "10 iterations, no_grad": (FIXED, "with torch.no_grad(): layer(image)"),
    "10 iterations and backward": (FIXED, "layer(leaf).sum().backward()"),
    "to the default tol": ("", "layer(image)"),
    "to the default tol and backward": ("", "layer(leaf).sum().backward()"),
}
SCRIPT = """
import sys, timeit, torch
sys.path.insert(0, {folder!r})
import torchpd
assert torchpd.__file__.startswith(sys.path[0]), "there is no torchpd in " + sys.path[0]
torch.manual_seed(0)
image = torch.rand(32, 32).to("{device}")
layer, leaf = torchpd.TVDenoise(0.1, {options}), image.clone().requires_grad_()
def call():
    {call}
    if not image.is_cpu: torch.accelerator.synchronize()
call()
print(min(timeit.repeat(call, number=20, repeat=15)) / 20)
"""


def calls_table(device, baseline=None):
    """`baseline` is the folder of another checkout. The two take turns, each in new processes."""
    folders = [Path(__file__).parent.parent, *([baseline] if baseline else [])]

    def row(name, options, call):
        fields = {"device": device, "options": options, "call": call}
        scripts = [SCRIPT.format(folder=f"{path.resolve()}{os.sep}", **fields) for path in folders]
        rounds = [[in_new_process(script) for script in scripts] for _ in range(ROUNDS)]
        own, *others = map(statistics.median, zip(*rounds, strict=True))
        times = [f"{seconds * 1e6:,.0f} µs" for seconds in (own, *others)]
        return [name, *times, *(f"{other / own:.1f}×" for other in others)]

    header = ["call", "this checkout", *(["baseline", "speed-up"] if baseline else [])]
    rows = (row(name, *call) for name, call in CALLS.items())
    print_table("TVDenoise(0.1) on one 32×32 image", header, rows)
