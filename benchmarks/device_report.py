"""Tests and times torchpd on this machine's accelerator, and writes one report to send us."""

import argparse
import contextlib
import importlib.metadata
import io
import os
import platform
import subprocess
import sys
import traceback
from pathlib import Path

import torch

from . import devices
from .harness import describe_machine

PACKAGES = ("torchpd", "torch", "triton", "numba", "cvxpy")
ROOT = Path(__file__).parents[1]


def versions():
    for name in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            yield f"{name} {importlib.metadata.version(name)}"


def tested(device):
    """Without an accelerator, the tests run on the stand-in."""
    tests = "tests/test_stand_in.py" if device.type == "cpu" else "tests/devices"
    options = ["-q", "--tb=short", f"--device={device}", "-n", str(min(os.cpu_count(), 12))]
    command = [sys.executable, "-m", "pytest", tests, *options]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    return f"\n## Tests\n\n```\n{done.stdout}{done.stderr}```\n", done.returncode == 0


def timed(device):
    with contextlib.redirect_stdout(io.StringIO()) as tables:
        try:
            devices.tables(device)
        except Exception:  # the rows so far and the error are what we need to see
            return f"{tables.getvalue()}\n```\n{traceback.format_exc()}```\n", False
    return tables.getvalue(), True


def main():
    usual = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_report", description=__doc__)
    parser.add_argument("--device", type=torch.device, default=usual)
    parser.add_argument("--out", type=Path, default=Path("out/gpu-check.md"))
    args = parser.parse_args()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    machines = dict.fromkeys(map(describe_machine, (args.device, devices.CPU)))
    lines = [*machines, f"{platform.platform()}, Python {platform.python_version()}", *versions()]
    report, passed = (
        f"# torchpd on {args.device}\n\n" + "".join(f"- {line}\n" for line in lines),
        True,
    )
    for stage in (tested, timed):
        text, is_fine = stage(args.device)
        print(text, flush=True)
        report, passed = report + text, passed and is_fine
        args.out.write_text(report)
    print(f"The report is {args.out}.")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
