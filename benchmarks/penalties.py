"""The default penalty of LALM and LADMM against the best constant one, and where solves stop."""

import statistics
import warnings

import torch

from torchpd.schedules import Constant

from .harness import print_table
from .problem_family import FAMILY, Draw

NEAR = 1e-5  # root mean square error, as a share of the solution's range
SCALES = (1e-3, 1.0, 1e3)


def best_constant(case, most, guess=1.0):
    """The fewest iterations to SOLVED over penalties √10 apart; `most` if none needs fewer."""

    def outcome(power, cap):
        schedule = Constant(beta=guess * 10.0**power)
        found = case.solve(schedule=schedule, max_iter=cap, on_failure="ignore")
        return int(found.iterations), float(found.residual.nan_to_num(1e9))

    roughly = min(range(-8, 11), key=lambda power: outcome(power, min(most, 52)))
    for offset in (0, 0.5, 1, -0.5, 1.5, 2, -1, 2.5):
        most = outcome(roughly + offset, most)[0] or most
    return most


def traced(case, expected, **options):
    """The solution, and each iteration's RMS error as a share of the range."""
    errors, extent = [], expected.max() - expected.min()

    def watch(step):
        errors.append(float((case.x(step) - expected).square().mean().sqrt() / extent))

    return case.solve(callback=watch, **options), errors


def first_near(errors):
    return next((done for done, error in enumerate(errors, 1) if error <= NEAR), len(errors))


def measured(build, seed, dtype):
    case = build(Draw(seed, SCALES[seed % len(SCALES)], dtype))
    found, errors = traced(case, case.reference(), on_failure="ignore")
    count = int(found.iterations)
    lead = count / best_constant(case, 2 * count)
    return lead, count / first_near(errors), errors[-1], bool(found.converged)


def row(group, dtype):
    seeds = 1 if (group, dtype) == ("imaging", torch.float64) else 3  # each takes minutes
    builders = [build for build in FAMILY.values() if build.group == group]
    results = [measured(build, seed, dtype) for build in builders for seed in range(seeds)]
    leads, lags, errors, solved = zip(*results, strict=True)
    spread = [f"{statistics.geometric_mean(v):.2g}, {max(v):.2g}" for v in (leads, lags)]
    name = f"{group}, {str(dtype).removeprefix('torch.')}"
    return [name, f"{sum(solved)} of {len(solved)}", *spread, f"{max(errors):.0e}"]


def penalties_table(device):
    """Iterations do not depend on the device."""
    header = ["problems", "solved", "over the best constant", "over the first near x", "error"]
    groups = dict.fromkeys(build.group for build in FAMILY.values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        rows = (row(group, dtype) for dtype in (torch.float32, torch.float64) for group in groups)
        print_table("Default penalty and stop", header, rows)
