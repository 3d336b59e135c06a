"""Large semidefinite cones against cvxpylayers: forward plus backward, float64, one problem."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torchpd
from torchpd.operators import Function
from torchpd.terms import Semidefinite, SquaredDistance

from .cvxpy_layer import peer, training_step
from .cvxpy_models import _model, made, max_cut, nearest_correlation
from .harness import cheapest, milliseconds, print_table, race
from .scoreboard import record

TARGET = 1e-5  # the largest error of x
TOLERANCES = [10.0**-power for power in range(4, 11)]


def graphical_lasso(rng, batch, n):
    samples = rng.normal(size=(batch, 3 * n, n)) @ (
        np.eye(n) + rng.normal(size=(n, n)) / n**0.5 / 2
    )
    X, covariance = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n))
    cost = cp.trace(covariance @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X))
    given = {covariance: samples.swapaxes(1, 2) @ samples / (3 * n)}
    return _model(cp.Minimize(cost), [], X, given)


def denoising(norm, weight):
    def build(rng, batch, n):
        X, target = cp.Variable((n, n)), cp.Parameter((n, n))
        cost = cp.sum_squares(X - target) / 2 + weight * norm(X)
        return _model(cp.Minimize(cost), [], X, {target: rng.normal(size=(batch, n, n))})

    return build


MODELS = {
    **{f"graphical lasso, {n}×{n}": (graphical_lasso, n) for n in (20, 30, 50)},
    "`sigma_max`, 30×30": (denoising(cp.sigma_max, 10), 30),
    "nuclear norm, 30×30": (denoising(cp.normNuc, 3), 30),
    **{f"max-cut, {n}×{n}": (max_cut, n) for n in (50, 100)},
}


def at_target(layer_at, values, exact):
    """The layer at the loosest tolerance that meets the target, and a remark if none does."""

    def error(tol):
        return (layer_at(tol)(*values)[0] - exact).abs().max()

    if tol := cheapest(TOLERANCES, error, TARGET):
        return layer_at(tol), ""
    return layer_at(TOLERANCES[-1]), f", off by {error(TOLERANCES[-1]):.0e}"


def contest(name, ours, model, device, layer="CvxpyLayer with large cones"):
    values = [value.to(device).requires_grad_() for value in model.values]

    def theirs(tol):
        return peer(model, solver_args={"eps": tol, "max_iters": 100_000})

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        exact = theirs(1e-10)(*values)[0]
        tuned = (at_target(make, values, exact) for make in (ours, theirs))
        layers, remarks = zip((ours(None), ""), *tuned, strict=True)
        times = race({i: training_step(one, values) for i, one in enumerate(layers)}, device, 5, 3)
    cells = [milliseconds(t) + remark for t, remark in zip(times.values(), remarks, strict=True)]
    if any(remarks):
        return [name, *cells, "not at equal accuracy"]
    return [name, *cells, record(layer, name, "cvxpylayers", times[2] / times[1])]


def rows(device):
    for name, (builder, n) in MODELS.items():
        model = made(builder, 1, n=n)
        ours = lambda tol, model=model: torchpd.CvxpyLayer(*model[:3], tol=tol).to(device)  # noqa: E731
        yield contest(name, ours, model, device)

    def by_lalm(tol):
        layer = torchpd.LALM(tol=tol)
        A = Function(
            lambda X: X.diagonal(dim1=-2, dim2=-1), torch.diag_embed, input_ndim=2, output_ndim=1
        )
        return lambda C: (layer(f=SquaredDistance(C), g=Semidefinite(), A=A, b=1.0),)

    name = "nearest 8×8 correlation matrix through `LALM`, batch 32"
    yield contest(name, by_lalm, made(nearest_correlation), device, "Minimize, LALM and LADMM")


def table(device):
    header = ["model", "torchpd at its defaults", "to 1e-5", "cvxpylayers to 1e-5", "ratio"]
    print_table("Large semidefinite cones", header, rows(device))
