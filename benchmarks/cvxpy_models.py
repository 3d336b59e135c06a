"""Twelve CVXPY models that people put into networks, each with a batch of values."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch


class Model(NamedTuple):
    """`values` are float64 tensors; those that a network would learn are shared by the batch."""

    problem: cp.Problem
    parameters: list
    variables: list
    values: list


def _model(objective, constraints, variable, given):
    values = [torch.tensor(np.asarray(value, float)) for value in given.values()]
    return Model(cp.Problem(objective, constraints), list(given), [variable], values)


def _symmetric(rng, batch, n):
    square = rng.normal(size=(batch, n, n))
    return (square + square.swapaxes(1, 2)) / 2


def capped_simplex(rng, batch, n=200):
    x, point = cp.Variable(n), cp.Parameter(n)
    constraints = [cp.sum(x) == n / 10, x >= 0, x <= 1]
    given = {point: rng.normal(size=(batch, n))}
    return _model(cp.Minimize(cp.sum_squares(x - point)), constraints, x, given)


def markowitz(rng, batch, n=40):
    w, returns, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    factor = cp.Parameter((n, n))
    gain = returns @ w - cp.sum_squares(factor @ w) - 0.01 * cp.norm1(w - held)
    given = {
        returns: 0.1 * rng.normal(size=(batch, n)),
        factor: 0.3 * np.eye(n) + 0.3 * rng.normal(size=(batch, n, n)) / n**0.5,
        held: rng.dirichlet(np.ones(n), batch),
    }
    return _model(cp.Maximize(gain), [cp.sum(w) == 1, cp.norm1(w) <= 1.6], w, given)


def control(rng, batch, states=8, inputs=3, horizon=20):
    A = np.linalg.qr(rng.normal(size=(states, states)))[0] * 0.98
    B = rng.normal(size=(states, inputs)) / 2
    x, u = cp.Variable((states, horizon + 1)), cp.Variable((inputs, horizon))
    start, root = cp.Parameter(states), cp.Parameter((states, states))
    cost = cp.sum_squares(root @ x[:, 1:]) + 0.1 * cp.sum_squares(u)
    constraints = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, u <= 0.5, u >= -0.5]
    given = {
        start: rng.normal(size=(batch, states)),
        root: np.eye(states) + 0.1 * rng.normal(size=(states, states)),
    }
    return _model(cp.Minimize(cost), constraints, u, given)


def safety_filter(rng, batch):
    u, slack = cp.Variable(2), cp.Variable(3)
    wish, G, h = cp.Parameter(2), cp.Parameter((3, 2)), cp.Parameter(3)
    cost = cp.sum_squares(u - wish) + 100 * cp.sum_squares(slack)
    given = {p: rng.normal(size=(batch, *p.shape)) for p in (wish, G, h)}
    return _model(cp.Minimize(cost), [G @ u <= h + slack], u, given)


def lasso(rng, batch, m=60, n=40):
    x, A, b = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    weight = cp.Parameter(nonneg=True)
    given = {A: rng.normal(size=(m, n)) / m**0.5, b: rng.normal(size=(batch, m)), weight: 0.3}
    return _model(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)), [], x, given)


def risk_limit(rng, batch, n=30):
    w, returns, factor = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    constraints = [cp.sum(w) == 1, w >= 0, cp.norm(factor @ w) <= 0.3]
    given = {
        returns: 0.1 * rng.normal(size=(batch, n)),
        factor: np.eye(n) + 0.3 * rng.normal(size=(batch, n, n)) / n**0.5,
    }
    return _model(cp.Maximize(returns @ w), constraints, w, given)


def group_lasso(rng, batch, groups=15, size=4, m=80):
    A = rng.normal(size=(m, groups * size)) / m**0.5
    x, b, weight = cp.Variable(groups * size), cp.Parameter(m), cp.Parameter(nonneg=True)
    norms = cp.norm(cp.reshape(x, (size, groups), order="F"), axis=0)
    cost = cp.sum_squares(A @ x - b) / 2 + weight * cp.sum(norms)
    return _model(cp.Minimize(cost), [], x, {b: rng.normal(size=(batch, m)), weight: 1.2})


def risk_budgeting(rng, batch, n=20):
    root = np.eye(n) + 0.5 * rng.normal(size=(n, n)) / n**0.5
    w, budgets = cp.Variable(n), cp.Parameter(n, nonneg=True)
    cost = cp.quad_form(w, root.T @ root) / 2 - budgets @ cp.log(w)
    return _model(cp.Minimize(cost), [], w, {budgets: rng.dirichlet(np.full(n, 5), batch)})


def logistic_regression(rng, batch, m=60, n=8):
    labels = rng.choice([-1.0, 1.0], m)
    w, features, weight = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(nonneg=True)
    cost = cp.sum(cp.logistic(-cp.multiply(labels, features @ w))) / m + weight * cp.norm1(w)
    given = {features: rng.normal(size=(batch, m, n)) + 0.2 * labels[:, None], weight: 0.03}
    return _model(cp.Minimize(cost), [], w, given)


def transport(rng, batch, n=10):
    plan, costs, supply = cp.Variable((n, n)), cp.Parameter((n, n)), cp.Parameter(n)
    cost = cp.sum(cp.multiply(costs, plan)) - 0.3 * cp.sum(cp.entr(plan))
    # The last demand follows from the rest; without it, each supply has a derivative of its own.
    constraints = [cp.sum(plan, 1) == supply, cp.sum(plan, 0)[:-1] == 1 / n]
    given = {costs: rng.random((batch, n, n)), supply: rng.dirichlet(np.full(n, 10), batch)}
    return _model(cp.Minimize(cost), constraints, plan, given)


def nearest_correlation(rng, batch, n=8):
    X, target = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    given = {target: _symmetric(rng, batch, n)}
    return _model(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1], X, given)


def max_cut(rng, batch, n=10):
    X, costs = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    given = {costs: _symmetric(rng, batch, n)}
    return _model(cp.Minimize(cp.trace(costs @ X)), [cp.diag(X) == 1], X, given)


MODELS = {
    "capped simplex, n=200": capped_simplex,
    "Markowitz with l1 costs, n=40": markowitz,
    "MPC, horizon 20": control,
    "safety filter": safety_filter,
    "lasso, 60×40": lasso,
    "portfolio under a risk limit, n=30": risk_limit,
    "group lasso, 15 groups of 4": group_lasso,
    "risk budgeting, n=20": risk_budgeting,
    "l1 logistic regression, 60×8": logistic_regression,
    "entropic transport, 10×10": transport,
    "nearest correlation matrix, 8×8": nearest_correlation,
    "max-cut relaxation, 10×10": max_cut,
}


def made(builder, batch=32, **sizes):
    return builder(np.random.default_rng(0), batch, **sizes)


def by_clarabel(model, values, sample=0, **keywords):
    """The outputs for one problem of the batch. The problem keeps its value and its duals."""
    for parameter, value in zip(model.parameters, values, strict=True):
        own = value[sample] if value.ndim > parameter.ndim else value
        parameter.value = own.detach().cpu().numpy()
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    model.problem.solve(cp.CLARABEL, **tight, **keywords)
    dense = (v.value.toarray() if hasattr(v.value, "toarray") else v.value for v in model.variables)
    return [torch.tensor(np.array(value, float)) for value in dense]
