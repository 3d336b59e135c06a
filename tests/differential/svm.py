"""SVMs on integer features, whose reference is the QP in (x, hinge losses, |x|)."""

import warnings

import numpy as np
import torch

import torchpd

from . import reference
from .qp import SCALES


def as_qp(features, labels, l1, l2, intercept):
    m, p = features.shape
    scores = labels[:, None] * np.c_[features, np.ones((m, int(intercept)))]
    n, sizes = scores.shape[1], p * (l1 > 0)
    x, hinge, size = np.split(np.eye(n + m + sizes), [n, n + m])
    K = np.vstack([scores @ x + hinge, hinge, size - x[:sizes], size + x[:sizes]])
    low = np.r_[np.ones(m), np.zeros(m + 2 * sizes)]
    return l2 * x[:p].T @ x[:p], hinge.sum(0) / m + l1 * size.sum(0), K, low, low + np.inf


def check(seed):
    rng = np.random.default_rng(seed)
    m, p = rng.choice([1, 2, 4, 8, 12]), rng.choice([1, 2, 3, 8])
    features = rng.integers(-2, 3, (m, p)) * (rng.random((m, p)) < rng.choice([0.5, 1])) * 1.0
    features = features[rng.integers(m, size=m)] if rng.random() < 0.4 else features
    labels, intercept = rng.choice([-1.0, 1.0], m), bool(rng.integers(2))
    d = {"features": features, "l1": rng.choice([0, 1 / 8, 1 / 2]), "l2": rng.choice([0, 1 / 8, 1])}
    unit = rng.choice(SCALES) if rng.random() < 0.5 else 1.0
    scale = {"features": unit, "l1": unit, "l2": unit**2}
    leaves = {name: torch.tensor(v * scale[name]).requires_grad_() for name, v in d.items()}
    layer = torchpd.ElasticNetSVM(1, 1, intercept=intercept, backend=["auto", "torch"][seed % 2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        solution = layer.solve(labels=torch.tensor(labels), **leaves)
    if solution.status == torchpd.Status.MAX_ITER:
        return "honest failure"
    assert solution.converged, f"status {solution.status}"
    problem = as_qp(labels=labels, intercept=intercept, **d)
    best = reference.minimizer(*problem)
    if best is None:
        return "no reference"
    ours = solution.x * torch.tensor(np.r_[np.full(p, unit), np.ones(int(intercept))])
    x, unique = ours.detach().cpu().numpy(), reference.is_unique(*problem, best)
    hinge = np.maximum(0, 1 - labels * (features @ x[:p] + x[p:].sum())).mean()
    value = hinge + d["l1"] * np.abs(x[:p]).sum() + d["l2"] / 2 * x[:p] @ x[:p]
    least = best @ problem[0] @ best / 2 + problem[1] @ best
    assert abs(value - least) < 1e-6, f"objective {value}, expected {least}"
    assert not unique or np.abs(x - best[: len(x)]).max() < 1e-5, f"x = {x}, expected {best}"
    weights = rng.normal(size=len(x))
    grads, warning = reference.gradients_and_warning(
        ours @ torch.tensor(weights), [*leaves.values()]
    )

    def along(index, name):
        def direction():
            return rng.normal(size=np.shape(d[name])) * (d[name] != 0)

        def loss(move):
            moved = d | {name: d[name] + move}
            found = reference.minimizer(*as_qp(labels=labels, intercept=intercept, **moved))
            return None if found is None else found[: len(x)] @ weights

        return name, grads[index] * scale[name], direction, loss

    return reference.compare_gradients(unique, warning, (along(*pair) for pair in enumerate(d)))
