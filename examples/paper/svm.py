"""Section 3.3: Algorithm 2 on the elastic-net SVM."""

import itertools
import math

import torch
from common import panels, save
from sample_data import svm_data

import torchpd
from torchpd import operators, terms
from torchpd.schedules import Accelerated, Constant

from .baselines import classic_svm_admm
from .tracing import layer_run, plot, trace

L1 = L2 = 0.01


def traces_on(features, labels, iterations):
    m = len(labels)
    B = labels[:, None] * features
    norm = torch.linalg.matrix_norm(B, 2).item()

    def objective(x, y):
        return y.relu().mean() + L1 * x.abs().sum() + L2 / 2 * x @ x

    exact = torchpd.ElasticNetSVM(L1, L2, tol=1e-13)(features, labels)
    best = objective(exact, 1 - B @ exact)

    def measure(iterate):
        y, x = iterate
        split = (math.nan,) * 2 if y is None else (objective(x, y) - best, (B @ x + y - 1).norm())
        return *split, objective(x, 1 - B @ x) - best

    def short_run(penalties):
        iterates = []
        classic_svm_admm(B, L1, L2, *penalties)(iterations // 10, iterates.append)
        return measure(iterates[-1])[2]

    # Given as callables, so that the steps use exactly the paper's ‖B‖.
    C = operators.Function(lambda x: x @ B.T, lambda y: y @ B, norm=norm)
    parts = {
        "f": terms.Hinge(1 / m),
        "g": terms.ElasticNet(L1, L2),
        "B": 1.0,
        "C": C,
        "b": torch.ones(m),
    }
    schedules = {
        "linearized": Constant(beta=0.5 / norm**2),
        "accelerated linearized": Accelerated(Q=L2 / 20),
    }
    runs = {
        name: layer_run(torchpd.LADMM, parts, method="linearized", schedule=s)
        for name, s in schedules.items()
    }
    tuned = min(itertools.product((1e-3, 1e-2, 0.1, 1), (0.1, 1, 10)), key=short_run)
    runs["classic ADMM, tuned"] = classic_svm_admm(B, L1, L2, *tuned)
    return {
        name: trace(f"Figure 6, {name}", run, iterations, measure) for name, run in runs.items()
    }


def figure_6(args):
    m, p, iterations = (10, 60, 10) if args.quick else (100, 500, 10_000)
    features, labels = svm_data(m, p)
    versions = {
        "unit-norm features": (features / features.norm(dim=0), max(iterations // 5, 10)),
        "raw features": (features, iterations),
    }
    figure, axes = panels(2, 3)
    for row, (version, (scaled, count)) in zip(axes, versions.items(), strict=True):
        traces = traces_on(scaled, labels, count)
        for column, title in enumerate(("|G(x, y) − G*|", "‖Bx + y − 1‖", "|F(x) − F*|")):
            plot(row[column], traces, column, f"{version}: {title}")
    save(figure, args.out, "figure_6.png")
