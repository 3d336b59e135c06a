"""Cone programs without strict complementarity, and those of SDPLIB."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from public_data import Sdplib
from references import close, randn, seeded
from versions import builds_models

import torchpd
from benchmarks.cvxpy_models import Model, by_clarabel
from torchpd import Status

pytestmark = [
    builds_models,
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*approximat"),
]
both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
both_forms = pytest.mark.parametrize("dual", [False, True], ids=["primal", "dual"])

# The cones of an untraded asset, or of an untraded group, lie at their apex.
TRADING_COSTS = {
    "power 1.5": lambda d: 0.01 * cp.sum(cp.power(cp.abs(d), 1.5)),
    "power 3": lambda d: cp.sum(cp.power(cp.abs(d), 3)),
    "1.5-norm": lambda d: 0.001 * cp.pnorm(d, 1.5),
    "3-norm": lambda d: 0.002 * cp.pnorm(d, 3),
    "groups": lambda d: 7e-4 * cp.sum(cp.norm(cp.reshape(d, (4, -1), "F"), axis=0)),
}


def portfolio(trading_cost, assets, batch):
    rng = np.random.default_rng(0)
    factors, own = 0.01 * rng.normal(size=(5, assets)), rng.uniform(0.005, 0.02, assets)
    w, mu, held = cp.Variable(assets), cp.Parameter(assets), cp.Parameter(assets)
    risk = cp.sum_squares(factors @ w) + cp.sum_squares(cp.multiply(own, w))
    gain = mu @ w - 5 * risk - 5e-4 * cp.norm1(w - held) - trading_cost(w - held)
    values = rng.normal(5e-4, 1e-3, (batch, assets)), rng.dirichlet(np.ones(assets), batch)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])
    return Model(problem, [mu, held], [w], [torch.tensor(v).float().double() for v in values])


@both_dtypes
@pytest.mark.parametrize("cost", TRADING_COSTS.values(), ids=TRADING_COSTS)
def test_untraded_assets(cost, dtype):
    model = portfolio(cost, 40, 16)
    layer = torchpd.CvxpyLayer(*model[:3])
    values = [v.to(dtype, copy=True).requires_grad_() for v in model.values]
    found = layer.solve(*values)
    assert found.converged.all()
    assert found.iterations.median() < 3 * 35  # in the user's units, the data's and the solution's
    close(found.x[0][0].double().cpu(), by_clarabel(model, model.values)[0].cpu(), 1e-4)

    weights = randn(*model.values[0].shape)
    for k, grad in enumerate(torch.autograd.grad((weights * found.x[0]).sum(), values)):
        move = 1e-5 * randn(*weights.shape) * model.values[k]
        ahead, behind = (
            layer(*(v + sign * move * (j == k) for j, v in enumerate(model.values)))[0]
            for sign in (1, -1)
        )
        expected = (weights * (ahead - behind)).sum(-1) / 2
        assert ((grad * move).sum(-1) - expected).abs().max() < 0.01 * expected.std()


def test_every_portfolio_of_a_large_batch_is_solved():
    model = portfolio(TRADING_COSTS["power 1.5"], 100, 64)
    found = torchpd.CvxpyLayer(*model[:3]).solve(*model.values)
    assert found.converged.all()
    assert found.iterations.max() < 150


def solve_sdplib(data, name, dual, dtype):
    stated = Sdplib(data / "sdplib", name)
    c = cp.Parameter(len(stated.c))
    blocks = [(F[0], F[1:].reshape(c.size, -1)) for F in stated.blocks]
    if dual:
        outputs = [cp.Variable(F0.shape, PSD=True) for F0, _ in blocks]
        pairs = [
            (F0.ravel(), F, cp.vec(Y, "C")) for (F0, F), Y in zip(blocks, outputs, strict=True)
        ]
        objective = cp.Maximize(sum(f @ y for f, _, y in pairs))
        constraints = [sum(F @ y for _, F, y in pairs) == c]
    else:
        outputs = [x := cp.Variable(c.size)]
        objective = cp.Minimize(c @ x)
        constraints = [cp.reshape(F.T @ x, F0.shape, "C") >> F0 for F0, F in blocks]
    layer = torchpd.CvxpyLayer(cp.Problem(objective, constraints), [c], outputs)
    return layer.solve(torch.tensor(stated.c, dtype=dtype)), stated.optimum


@both_dtypes
@both_forms
@pytest.mark.parametrize("name", ["truss2", "control1"])
def test_sdplib(data, name, dual, dtype):
    found, optimum = solve_sdplib(data, name, dual, dtype)
    assert found.converged
    assert found.objective.item() == pytest.approx(optimum, rel=1e-5)


@pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning")
@both_dtypes
@both_forms
def test_an_optimum_that_is_not_attained_is_no_ray(data, dual, dtype):
    found, optimum = solve_sdplib(data, "hinf1", dual, dtype)
    assert found.status.item() in (Status.SOLVED, Status.MAX_ITER)
    assert found.objective.item() == pytest.approx(optimum, rel=5e-5 if found.converged else 1e-2)


@pytest.mark.filterwarnings("ignore::torchpd.ConvergenceWarning")
@both_forms
def test_an_infeasible_semidefinite_program(data, dual):
    found, _ = solve_sdplib(data, "infp1", dual, torch.float64)
    assert found.status == (Status.UNBOUNDED if dual else Status.INFEASIBLE)


def test_an_unstable_system_has_no_lyapunov_matrix():
    X, A = cp.Variable((8, 8), symmetric=True), cp.Parameter((8, 8))
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [-np.eye(8) >> A.T @ X + X @ A, X >> 0])
    layer = torchpd.CvxpyLayer(problem, [A], [X], backend="torch", on_failure="ignore")
    assert layer.solve(seeded(0, (8, 8)) / 8**0.5 - 0.3 * torch.eye(8)).status == Status.INFEASIBLE
