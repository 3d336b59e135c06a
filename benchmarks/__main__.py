"""Print the benchmark tables. Run nothing else on the machine meanwhile."""

import argparse
from pathlib import Path

import torch

from . import calls, gradients, learning, qp, tv
from .harness import describe_machine

SUITES = {
    "tv": tv.peers_table,
    "tv-scaling": tv.scaling_tables,
    "calls": lambda device: calls.calls_table(device, args.baseline),
    "qp": qp.qp_table,
    "svm": qp.svm_table,
    "qp-scaling": qp.scaling_table,
    "gradients": gradients.main,
    "learning": learning.main,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", help=f"default: all of {', '.join(SUITES)}")
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument("--baseline", type=Path, metavar="FOLDER", help="another checkout, for calls")
args = parser.parse_args()
if unknown := set(args.suites) - set(SUITES):
    parser.error(f"no suite named {', '.join(unknown)}")
print(describe_machine(args.device))
for name in args.suites or SUITES:
    SUITES[name](args.device)
