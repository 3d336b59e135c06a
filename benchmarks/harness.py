"""Timing, accuracy search and table printing for the benchmarks."""

import platform
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import torch


def wait_for(device):
    if device.type != "cpu":
        torch.accelerator.synchronize()


def race(runners, device, rounds=9, budget=6.0):
    """Median seconds per runner, with fewer rounds for those that use up `budget` seconds.

    They take turns, so that a change in load meets all of them. A first run that is followed by
    others is dropped as warm-up.
    """
    times = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, run in runners.items():
            if sum(times[name]) < budget:
                wait_for(device)
                start = time.perf_counter()
                run()
                wait_for(device)
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:] or values) for name, values in times.items()}


def with_threads(count, run):
    def limited():
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            return run()
        finally:
            torch.set_num_threads(before)

    return limited


def cheapest(settings, error, target):
    """The first of `settings`, which go from cheap to costly, whose error meets the target."""
    return next((setting for setting in settings if error(setting) <= target), None)


def fewest_iterations(error, target, guess=16, most=20_000, slack=0.03):
    """To within `slack`, by doubling and bisection; None if `most` are not enough."""
    low, high = 0, guess
    while not error(high) <= target:
        low, high = high, 2 * high
        if low > most:
            return None
    while high - low > max(1, slack * high):
        middle = (low + high) // 2
        low, high = (low, middle) if error(middle) <= target else (middle, high)
    return high


def in_new_process(code, env=None):
    """The last number that `code` prints."""
    root = Path(__file__).parent.parent
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, cwd=root, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return float(done.stdout.split()[-1])


def extra_peak_megabytes(run, device):
    """How far `run` raises the peak memory. Call it once per process."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return (torch.cuda.max_memory_allocated() - before) / 2**20

    def status(key):
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1024

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    run()
    return status("VmHWM") - before


def milliseconds(seconds):
    return f"{seconds * 1000:,.{int(seconds < 0.1) + int(seconds < 0.01)}f} ms"


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def _processor():
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return named[1] if named else platform.machine()


def describe_machine(device):
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else _processor()
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
