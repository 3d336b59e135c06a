"""The larger Maros-Mészáros problems as sparse tensors, against Clarabel, both with defaults."""

import statistics

import clarabel
import numpy as np
import scipy.sparse
import torch

import torchpd
from tests.public_data import MarosMeszaros, maros_meszaros_optima
from torchpd._qp import routing
from torchpd._qp.cpu import driver
from torchpd._qp.sparse import pattern

from .harness import milliseconds, print_table, race
from .scoreboard import record

SET = "maros_meszaros_sparse"


def clarabel_runner(problem):
    rows, low, high = problem.rows, problem.low, problem.high
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    K = scipy.sparse.vstack([rows[equal], rows[above], -rows[below]], "csc")
    P, bounds = (
        scipy.sparse.triu(problem.P, format="csc"),
        np.r_[high[equal], high[above], -low[below]],
    )
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(bounds) - equal.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    return lambda: np.array(
        clarabel.DefaultSolver(P, problem.q, K, bounds, cones, settings).solve().x
    )


def our_runner(problem):
    arguments = problem.arguments(sparse=True)

    def run():
        for cache in (pattern.ordering, driver._layout, routing._is_cheaper):
            cache.cache_clear()  # Clarabel, too, orders the matrix in every run
        solution = torchpd.QP(on_failure="ignore").solve(**arguments)
        return solution.x.numpy() if solution.converged else np.full(len(problem.q), np.nan)

    return run


def rows(folder):
    ratios, solved = [], np.zeros(2, int)
    for name in maros_meszaros_optima(folder / SET):
        problem = MarosMeszaros(folder / SET, name)
        runners = {"ours": our_runner(problem), "peer": clarabel_runner(problem)}
        passed = [all(error <= 1 for error in problem.errors(run())) for run in runners.values()]
        times = race(runners, torch.device("cpu"), rounds=2, budget=0.5).values()
        ours, peer = times
        solved += passed
        ratios.append(peer / ours)
        cells = (
            milliseconds(t) + ("" if ok else ", unsolved")
            for t, ok in zip(times, passed, strict=True)
        )
        yield [name, *cells, f"{peer / ours:.2f}"]
    label = f"Maros-Mészáros, mean of {len(ratios)}, forward"
    mean = record("QP", label, "Clarabel", statistics.geometric_mean(ratios))
    yield ["solved; geometric mean", *(f"{count} of {len(ratios)}" for count in solved), mean]


def maros_meszaros_table(folder):
    if not (folder / SET).is_dir():
        print(f"\nThe Maros-Mészáros problems are not in {folder}; pass --data.")
        return
    print_table("Maros-Mészáros", ["problem", "torchpd", "Clarabel", "ratio"], rows(folder))
