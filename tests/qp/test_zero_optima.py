"""Optima at which the cost, the multipliers or x vanish, so that nothing sets their scale."""

import math

import numpy as np
import pytest
import torch
from references import close, randn

from torchpd import QP, ElasticNetSVM, TVDenoise

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
both_backends = pytest.mark.parametrize("backend", ["auto", "torch"])
routes = pytest.mark.parametrize(
    "backend, sparse", [("auto", False), ("auto", True), ("torch", False)]
)


def solved(problem, dtype, backend, sparse):
    given = {name: torch.as_tensor(part).to(dtype) for name, part in problem.items()}
    given |= {name: given[name].to_sparse() for name in "QAG" if sparse}
    solution = QP(backend=backend).solve(**given)
    assert solution.converged
    return solution.x.double()


@routes
@both_dtypes
@pytest.mark.parametrize("name", ["QUADCMPC3", "QUADCMPC4"])
def test_a_quadruped_at_rest(data, name, dtype, backend, sparse):
    raw = np.load(data / "mpc_quadruped" / f"{name}.npz")
    names = {"P": "Q", "q": "c", "lb": "lower", "ub": "upper"} | {key: key for key in "AbGh"}
    problem = {ours: torch.tensor(raw[theirs]) for theirs, ours in names.items()}
    x = solved(problem, dtype, backend, sparse)
    error = 1e-9 if dtype == torch.float64 else 1e-5
    close(problem["Q"] @ x, 0, error)  # so its cost is zero, the least possible
    close(problem["A"] @ x, problem["b"], error)
    assert (problem["G"] @ x).max() < error


def standing_mass(weight, offset, steps=4, dt=0.02):
    """A point mass on two feet that take turns. x holds its states, then the feet's forces.

    A lifted foot's bounds and friction cone oppose each other, so multipliers have no upper limit.
    """
    eye, each = np.eye(3), np.eye(steps)
    drift = np.kron([[1, dt], [0, 1]], eye)
    push = np.kron([[dt**2 / 2] * 2, [dt] * 2], eye)
    A = np.hstack([np.kron(np.eye(steps, k=-1), drift) - np.eye(6 * steps), np.kron(each, push)])
    cone = [[1, 0, -0.5], [-1, 0, -0.5], [0, 1, -0.5], [0, -1, -0.5]]
    G = np.hstack([np.zeros((8 * steps, 6 * steps)), np.kron(np.eye(2 * steps), cone)])
    standing = np.tile([True, False, False, True], steps // 2)[:, None]
    free = np.full(6 * steps, math.inf)
    x = np.r_[np.zeros(6 * steps), (standing * [0, 0, weight]).ravel()]
    return x, {
        "Q": np.diag(np.r_[np.tile([2, 2, 10, 0.2, 0.2, 0.3], steps), np.zeros(6 * steps)]),
        "c": 0 * x,
        "A": A,
        "b": A @ x + offset * np.cos(np.arange(len(A))),
        "G": G,
        "h": np.zeros(len(G)),
        "lower": np.r_[-free, np.where(standing, [-math.inf, -math.inf, 0], 0).ravel()],
        "upper": np.r_[free, np.where(standing, [math.inf, math.inf, 3 * weight], 0).ravel()],
    }


@routes
@both_dtypes
@pytest.mark.parametrize("offset", [0, 1e-17])
@pytest.mark.parametrize("weight", [1e-2, 9.81, 1e4])
def test_a_mass_at_rest(weight, offset, dtype, backend, sparse):
    expected, problem = standing_mass(weight, offset * weight)
    x = solved(problem, dtype, backend, sparse) / weight
    close(x, torch.tensor(expected) / weight, 1e-8 if dtype == torch.float64 else 1e-5)


@both_backends
def test_the_gradient_at_rest(backend):
    expected, problem = standing_mass(9.81, 1e-17)
    given = {name: torch.tensor(part) for name, part in problem.items()}
    weight = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    x = QP(backend=backend)(**given | {"b": weight * given["b"]})
    close(torch.autograd.grad(x.sum(), weight)[0], expected.sum(), 1e-6)


@both_backends
@pytest.mark.parametrize("seed", range(6))
def test_no_cost_on_a_point_that_float32_has_blurred(seed, backend):
    torch.manual_seed(seed)
    G, point = randn(12, 3), randn(3)
    G[-1] = -G[:-1].sum(0)  # the rows leave this one point
    x = QP(backend=backend)(torch.zeros(3, 3), torch.zeros(3), G=G.float(), h=(G @ point).float())
    close(x.double(), point, 1e-5)


@both_backends
@both_dtypes
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_an_svm_whose_samples_contradict_each_other(scale, dtype, backend):
    features = (scale * randn(32, 1, 12)).repeat(1, 2, 1)
    features[8:] *= 1 + 2e-16 * randn(24, 2, 12).sign()  # then no sum cancels exactly
    features = features.to(dtype)
    layer = ElasticNetSVM(0.0, 0.1 * scale**2, intercept=True, backend=backend)
    solution = layer.solve(features, torch.tensor([-1.0, 1.0]))
    close(solution.x[:, :-1] * scale, 0, 1e-9)
    close(solution.dual, 0.5, 1e-9)


@both_dtypes
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("level, weight", [(0, 0.1), (0.3, 0.1), (0, 0), (0.3, 0)])
def test_tv_of_a_constant(level, weight, isotropic, dtype):
    image = torch.full((6, 7), level, dtype=dtype, requires_grad=True)
    x, grad = TVDenoise(weight, isotropic=isotropic)(image), randn(6, 7).to(dtype)
    close(x, level, 1e-7)
    close(torch.autograd.grad(x, image, grad)[0], grad.mean() if weight else grad, 1e-4)
