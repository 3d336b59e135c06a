"""Small sums of terms of a complex x, with zeros, other units and a phase, against Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torchpd
from torchpd import Status, operators, terms

from .reference import compare_gradients, gradients_and_warning

ACCURACY = {torch.complex64: 3e-3, torch.complex128: 3e-4}  # at a tie, Clarabel's own is 1e-4


def _integers(rng, *shape):
    parts = rng.integers(-2, 3, (2, *shape)) * rng.integers(0, 2, (2, *shape))
    return parts[0] + 1j * parts[1]


def _operator(rng, shape):
    """As a function of the dtype."""
    gains, matrix = _integers(rng, *shape), _integers(rng, 2, shape[-1])
    name, boundary = rng.integers(6), str(rng.choice(["periodic", "neumann"]))

    def built(dtype):
        mask = operators.Mask(torch.tensor(gains, dtype=dtype))
        fourier = operators.Function(torch.fft.fft2, input_ndim=2)
        differences = operators.FiniteDifference(boundary=boundary)
        dense = operators.Dense(torch.tensor(matrix, dtype=dtype))
        return [operators.Identity(), mask, mask @ fourier, differences, dense, mask.T + 1][name]

    return built


def check(seed: int) -> str:
    """The outcome of one case. Raises AssertionError if the layer is silently wrong."""
    rng = np.random.default_rng(seed)
    shape, dtype = tuple(map(int, rng.integers(1, 4, 2))), list(ACCURACY)[seed % 3 > 0]
    K, A, size = _operator(rng, shape), _operator(rng, shape), shape[0] * shape[1]
    units = torch.eye(size, dtype=torch.complex128).view(size, *shape)
    fit, rows = (M(torch.complex128)(units).movedim(0, -1).numpy(force=True) for M in (K, A))
    data, weight = _integers(rng, *fit.shape[:-1]), float(rng.choice([0.125, 0.5, 2]))
    unit = complex(rng.choice([2.0**-10, 1, 2.0**10]) * rng.choice([1, 1j, 0.6 + 0.8j]))
    is_grouped = rng.random() < 0.3

    def reference(move=0.0):
        x = cp.Variable(size, complex=True)
        groups = rows.reshape(-1, rows.shape[-2] if is_grouped else 1, size)
        penalty = sum(cp.norm(cp.hstack([cp.real(g @ x), cp.imag(g @ x)])) for g in groups)
        misfit = fit.reshape(-1, size) @ x - (data + move).ravel()
        cost = cp.sum_squares(misfit) / 2 + cp.sum_squares(x) / 8 + weight * penalty
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        return x.value.reshape(shape)

    pairs = torch.view_as_real(torch.tensor(data, dtype=dtype)).requires_grad_()
    penalty = (terms.GroupL2 if is_grouped else terms.L1)(weight * abs(unit))
    distance = terms.SquaredDistance(unit * torch.view_as_complex(pairs))
    objective = distance @ K(dtype) + terms.SquaredDistance(weight=0.25) + penalty @ A(dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        solution = torchpd.Minimize(ndim=2, max_iter=3000).solve(objective, shape)
    if solution.status == Status.MAX_ITER:
        return "honest failure"
    assert solution.status == Status.SOLVED, f"the status is {Status(int(solution.status))!r}"
    x, loss = solution.x / unit, rng.normal(size=shape) + 1j * rng.normal(size=shape)
    error = abs(x.numpy(force=True) - reference()).max()
    assert error <= ACCURACY[dtype], f"x is off by {error:.1e}"
    if dtype == torch.complex64:  # whose gradient is rougher than the comparison
        return "agrees"
    (gradient,), warning = gradients_and_warning((x * torch.tensor(loss)).real.sum(), [pairs])
    moved = (
        "the data",
        gradient,
        lambda: rng.normal(size=pairs.shape),
        lambda d: (reference(d @ [1, 1j]) * loss).real.sum(),
    )
    return compare_gradients(True, warning, [moved])
