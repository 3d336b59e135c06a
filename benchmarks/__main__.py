"""Print the benchmark tables and their scoreboard. Run nothing else on the machine meanwhile."""

import argparse
import functools
from pathlib import Path

import torch

from . import (
    applications,
    calls,
    cvxpy_layer,
    devices,
    feature_maps,
    general,
    gradients,
    imaging,
    large_cones,
    learning,
    maros_meszaros,
    penalties,
    qp,
    reconstruction,
    regularizers,
    start_up,
    statements,
    tv,
    tv_scaling,
    unrolled,
    volumes,
)
from .harness import describe_machine
from .scoreboard import Board

SUITES = {
    "tv": tv.peers_table,
    "tv-series": tv.direct_tables,
    "tv-boundary": tv.boundary_table,
    "tv-methods": tv_scaling.methods_table,
    "tv-scaling": tv_scaling.scaling_tables,
    "volumes": volumes.tables,
    "feature-maps": feature_maps.feature_maps_table,
    "reconstruction": reconstruction.reconstruction_table,
    "reconstruction-errors": reconstruction.errors_table,
    "calls": lambda device: calls.calls_table(device, args.baseline),
    "start-up": start_up.table,
    "qp": qp.qp_table,
    "svm": qp.svm_table,
    "qp-scaling": qp.scaling_table,
    "applications": applications.applications_table,
    "maros-meszaros": lambda device: maros_meszaros.maros_meszaros_table(args.data),
    "sparse-scaling": applications.growth_tables,
    "cvxpy": cvxpy_layer.tables,
    "large-cones": large_cones.table,
    "general": general.general_table,
    "regularizers": lambda device: regularizers.regularizers_table(device, args.out),
    "imaging": imaging.tables,
    "statements": statements.statements_table,
    "penalties": penalties.penalties_table,
    "gradients": gradients.main,
    "unrolled": lambda device: unrolled.tables(device, args.out),
    "learning": learning.main,
    "devices": devices.tables,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", help=f"default: all of {', '.join(SUITES)}")
parser.add_argument("--device", type=torch.device, default="cpu")
parser.add_argument("--baseline", type=Path, metavar="FOLDER", help="another checkout, for calls")
data = Path(__file__).parents[2] / "shared" / "data"
parser.add_argument("--data", type=Path, default=data, help="the folder of public data sets")
parser.add_argument("--out", type=Path, default=Path("out"), help="for the scores and their chart")
args = parser.parse_args()
if unknown := set(args.suites) - set(SUITES):
    parser.error(f"no suite named {', '.join(unknown)}")
board = Board(args.out, describe_machine(args.device))
print(board.machine)
for name in args.suites or SUITES:
    board.run(name, functools.partial(SUITES[name], args.device))
board.show()
