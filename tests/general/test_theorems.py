"""The paper's bounds at every iteration, with x* and λ* from Clarabel."""

import math

import cvxpy as cp
import pytest
import torch
from references import array, minimize, randn

import torchpd
from torchpd import terms
from torchpd.schedules import Accelerated, Constant, _accelerated, _constant

ITERATIONS = 120
seeds = pytest.mark.parametrize("seed", range(3))


def iterates(layer, schedule, arguments, **options):
    seen = []
    layer(schedule=schedule, tol=0, max_iter=ITERATIONS, subtol=1e-12, **options).solve(
        **arguments, callback=seen.append
    )
    return enumerate(seen, 1)


def worst_ratio_of_algorithm_1(seed, accelerated):
    """The largest left side of (46) or (56) divided by the right side."""
    torch.manual_seed(seed)
    root, c, A, b = randn(10, 7), randn(10), randn(3, 10), randn(3)
    Q, x = root @ root.T, cp.Variable(10)
    rows = array(A) @ x == array(b)
    best = minimize(cp.sum_squares(array(root.T) @ x) / 2 + array(c) @ x + 2 * cp.norm1(x), [rows])
    star, dual = torch.tensor(x.value), math.hypot(*rows.dual_value)
    lipschitz, gamma, extra = torch.linalg.norm(Q, 2).item(), 0.3, randn(10, 2)
    P = 1.01 * lipschitz * torch.eye(10) + extra @ extra.T
    schedule = (
        Accelerated(gamma=gamma, beta=0.2, eta=2 * lipschitz)
        if accelerated
        else Constant(gamma=gamma, beta=0.2, P=P)
    )
    arguments = {"f": terms.Quadratic(Q, c), "g": terms.L1(2.0), "A": A, "b": b}
    ratios = []
    for t, step in iterates(torchpd.LALM, schedule, arguments, average=True):
        if accelerated:
            bound = (2 * lipschitz * star @ star + 4 * dual**2 / gamma) / (t * (t + 1))
        else:
            bound = (star @ P @ star / 2 + 2 * dual**2 / gamma) / t
        value = step.x @ Q @ step.x / 2 + c @ step.x + 2 * step.x.abs().sum()
        ratios += [abs(value - best) / bound, (A @ step.x - b).norm() * dual / bound]
    return torch.stack(ratios).nan_to_num(math.inf).max()


def worst_ratios_of_algorithm_2(seed, accelerated):
    """The same for (81) and (82), or for Theorem 2.8's bounds."""
    torch.manual_seed(seed)
    B, C, b, M, target = randn(5, 6), randn(5, 8), randn(5), randn(12, 8), randn(12)
    y, z = cp.Variable(6), cp.Variable(8)
    rows = array(B) @ y + array(C) @ z == array(b)
    smooth = cp.sum_squares(array(M) @ z - array(target)) / 2
    best = minimize(cp.norm1(y) + 0.3 * cp.norm1(z) + cp.sum_squares(z) + smooth, [rows])
    y, z, dual = torch.tensor(y.value), torch.tensor(z.value), math.hypot(*rows.dual_value)
    mu_h, *_, lipschitz = torch.linalg.eigvalsh(M.T @ M).tolist()
    h = terms.Differentiable(terms.LeastSquares(M, target).value, lipschitz=lipschitz, modulus=mu_h)
    arguments = {"f": terms.L1(), "g": terms.ElasticNet(0.3, 2.0), "h": h, "B": B, "C": C, "b": b}
    p, q, k0 = 0.5, (2 + mu_h) / 2, math.ceil(1 + 2 * (lipschitz - mu_h) / (2 + mu_h))
    gamma = q / torch.linalg.norm(C, 2).item() ** 2
    schedule = (
        Accelerated(gamma=gamma, P=p, Q=q)
        if accelerated
        else Constant(gamma=gamma, P=p, Q=lipschitz)
    )

    def phi(multiplier):
        return (1 + k0) / 2 * (p * y @ y + (q + lipschitz + 2) * z @ z + multiplier**2 / gamma)

    of_mean, of_last = [], [torch.zeros(()).double()]
    for t, step in iterates(torchpd.LADMM, schedule, arguments, average=True):
        if accelerated:
            bound = 2 * phi(2 * dual) / (t * (t + 2 * k0 + 3))
        else:
            weighted = lipschitz * z @ z + gamma * (C @ z).square().sum()
            bound = (4 * dual**2 / gamma + p * y @ y + weighted) / (2 * t)
        u, v = step.x
        value = u.abs().sum() + 0.3 * v.abs().sum() + v @ v + h.value(v)
        of_mean += [abs(value - best) / bound, (B @ u + C @ v - b).norm() * dual / bound]
    for t, step in iterates(torchpd.LADMM, schedule, arguments) if accelerated else ():
        scaled = (step.x[1] - z).square().sum() * (t + 1 + k0) / (2 * phi(dual))
        of_last += [scaled * q * (t + 1), scaled * (lipschitz + mu_h + 4)]
    return [torch.stack(ratios).nan_to_num(math.inf).max() for ratios in (of_mean, of_last)]


@seeds
@pytest.mark.parametrize("accelerated", [False, True])
def test_the_bounds_hold(seed, accelerated):
    assert worst_ratio_of_algorithm_1(seed, accelerated) <= 1
    assert max(worst_ratios_of_algorithm_2(seed, accelerated)) <= 1


def spoil(monkeypatch, rule, change):
    right = rule.step
    monkeypatch.setattr(rule, "step", lambda *arguments: change(right(*arguments)))


def test_the_bounds_fail_for_wrong_schedules(monkeypatch):
    for rule in (_constant._ConstantRule, _accelerated._LALMRule, _accelerated._LADMMRule):
        spoil(monkeypatch, rule, lambda step: step._replace(gamma=50 * step.gamma))
    assert worst_ratio_of_algorithm_1(0, False) > 1
    assert worst_ratio_of_algorithm_1(0, True) > 1
    assert worst_ratios_of_algorithm_2(0, False)[0] > 1
    assert min(worst_ratios_of_algorithm_2(0, True)) > 1


def test_the_accelerated_bound_fails_without_growth(monkeypatch):
    right = _accelerated._LALMRule.step
    monkeypatch.setattr(
        _accelerated._LALMRule,
        "step",
        lambda self, total, age, *rest: right(self, 1, 1.0, *rest)._replace(averaging=1 / age),
    )
    assert worst_ratio_of_algorithm_1(0, True) > 1


@pytest.mark.parametrize(
    ("layer", "options", "reason"),
    [
        (torchpd.LADMM, {"schedule": Accelerated()}, "strongly convex"),
        (torchpd.LALM, {"schedule": Accelerated(), "method": "linearized"}, "strongly convex"),
        (torchpd.LALM, {"schedule": Accelerated(eta=1e-3)}, "eta >= 2"),
        (torchpd.LALM, {"schedule": Accelerated(gamma=3, beta=1)}, "beta >= gamma / 2"),
        (torchpd.LALM, {"schedule": Constant(gamma=2, beta=1)}, "gamma < 2"),
        (torchpd.LALM, {"schedule": Constant(P=1e-3)}, "Lipschitz"),
        (torchpd.LADMM, {"schedule": Constant(gamma=2, beta=1)}, "beta == gamma"),
        (torchpd.LALM, {"schedule": Constant(Q=1.0)}, "no meaning"),
    ],
)
def test_a_schedule_outside_its_theorem_is_refused(layer, options, reason):
    smooth, A, b = terms.LeastSquares(randn(3, 6), randn(3)), randn(2, 6), randn(2)
    with pytest.raises(ValueError, match=reason):
        if layer is torchpd.LALM:
            layer(**options)(f=smooth, g=terms.L1(), A=A, b=b)
        else:
            layer(**options)(f=terms.L1(), h=smooth, B=1.0, C=A, b=b)
