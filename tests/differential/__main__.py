"""Count the outcomes of many cases: PYTHONPATH=tests python -m differential qp 0 1000."""

import argparse
import collections
import importlib
import sys

import torch

parser = argparse.ArgumentParser(prog="python -m differential", description=__doc__)
families = ["qp", "svm", "cones", "general", "imaging", "filters", "complex_sums"]
families += ["units", "restated"]
parser.add_argument("family", choices=families)
parser.add_argument("first", type=int)
parser.add_argument("count", type=int)
parser.add_argument("--step", type=int, default=1, help="between seeds")
parser.add_argument("--decades", type=float, help="for units: factors reach 10**±this (default 6)")
args = parser.parse_args()
if args.decades is not None and args.family != "units":
    parser.error("only units takes --decades")
options = {} if args.decades is None else {"decades": args.decades}
torch.set_num_threads(1)
check = importlib.import_module(f"differential.{args.family}").check
seeds = collections.defaultdict(list)
for seed in range(args.first, args.first + args.step * args.count, args.step):
    try:
        seeds[check(seed, **options)].append(seed)
    except AssertionError as error:
        seeds["WRONG"].append(seed)
        print(f"seed {seed}: {error}", flush=True)
for outcome, which in sorted(seeds.items()):
    print(f"{outcome}: {len(which)}", which if len(which) <= 30 else "")
sys.exit("WRONG" in seeds)
