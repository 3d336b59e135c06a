"""Tiny signals of small integers under filter banks, against Clarabel on matrices from `F.conv`."""

import warnings

import cvxpy as cp
import numpy as np
import torch
from torch.nn import functional as F

import torchpd
from torchpd import Status
from torchpd.operators import FilterBank
from torchpd.terms import L1, Linear, SquaredDistance

from .reference import compare_gradients, gradients_and_warning

MODES = {"periodic": "circular", "zeros": "constant", "reflect": "reflect"}


def correlated(x, weight, boundary):
    """For x with one batch dimension."""
    padding = [n for size in reversed(weight.shape[2:]) for n in ((size - 1) // 2, size // 2)]
    return getattr(F, f"conv{weight.ndim - 2}d")(F.pad(x, padding, MODES[boundary]), weight)


def matrix_of(weight, shape, boundary):
    units = torch.eye(int(np.prod(shape)), dtype=torch.float64).view(-1, *shape)
    return correlated(units, torch.as_tensor(weight), boundary).flatten(1).T.numpy(force=True)


def minimizer(x, objective, constraints=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
        cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight)
    return x.value


def check(seed: int) -> str:
    """The outcome of one case. Raises AssertionError if the layer is silently wrong."""
    rng = np.random.default_rng(seed)
    signal = tuple(map(int, rng.integers(1, 6, rng.integers(1, 3))))
    few, many = int(rng.integers(1, 3)), int(rng.choice([1, 3, 6]))
    taps, boundary = rng.integers(1, np.minimum(signal, 3) + 1), str(rng.choice(list(MODES)))
    is_analysis, is_transposed = rng.random(2) < (0.5, 0.3)
    shape, result = ((few, *signal), (many, *signal))[:: 1 if is_analysis else -1]
    channels = (shape[0], result[0]) if is_transposed else (result[0], shape[0])
    filters = rng.normal(size=(*channels, *taps))
    filters = filters.round() if rng.random() < 0.3 else filters  # with ties and zeros
    data = rng.integers(-3, 4, shape if is_analysis else result).astype(float)
    cost, strength = rng.integers(-1, 2, shape) / 4, float(rng.choice([0.03125, 0.25, 1]))
    unit, gain = map(float, rng.choice([2.0**-10, 1, 2.0**10], 2))

    def reference(filters=filters, data=data):
        K = matrix_of(filters, result if is_transposed else shape, boundary)
        x = cp.Variable(cost.size)
        image = (K.T if is_transposed else K) @ x
        fitted, sparse = (x, image) if is_analysis else (image, x)
        objective = cp.sum_squares(fitted - data.ravel()) / 2 + strength * cp.norm1(sparse)
        ridge = 0 if is_analysis else cp.sum_squares(x) / 8
        return minimizer(x, objective + ridge + cost.ravel() @ x).reshape(shape)

    leaves = [torch.tensor(values, requires_grad=True) for values in (filters, data)]
    bank = FilterBank(gain * leaves[0], boundary)
    bank, linear = bank.T if is_transposed else bank, unit * Linear(torch.tensor(cost))
    if is_analysis:
        objective = SquaredDistance(unit * leaves[1]) + L1(unit * strength / gain) @ bank
    else:
        objective = SquaredDistance(unit * gain * leaves[1], weight=gain**-2) @ bank
        objective += L1(unit * strength) + SquaredDistance(weight=0.25)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        layer = torchpd.Minimize(backend="auto" if seed % 2 else "torch")
        solution = layer.solve(objective + linear)
    if solution.status == Status.MAX_ITER:
        return "honest failure"
    assert solution.status == Status.SOLVED, f"the status is {Status(int(solution.status))!r}"
    x, loss = solution.x / unit, rng.normal(size=shape)
    error = abs(x.numpy(force=True) - reference()).max()
    assert error <= 6e-4, f"x is off by {error:.1e}"
    gradients, warning = gradients_and_warning((x * torch.tensor(loss)).sum(), leaves)
    moves = [
        (
            name,
            gradient,
            lambda values=values: rng.normal(size=values.shape),
            lambda d, name=name, values=values: (reference(**{name: values + d}) * loss).sum(),
        )
        for name, values, gradient in zip(
            ("filters", "data"), (filters, data), gradients, strict=True
        )
    ]
    return compare_gradients(True, warning, moves)
