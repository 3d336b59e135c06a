import math
import pickle

import pytest
import torch
from cone_programs import KINDS, random_program, solve
from torch.autograd.functional import jacobian

import torchpd
from torchpd import QP, ConvergenceWarning
from torchpd._qp import Cones

each_backend = pytest.mark.parametrize("backend", ["torch", "auto"])


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def newton(cost, x):
    """Damped steps on a self-concordant cost. Autograd follows the last one."""
    for _ in range(200):
        gradient, hessian = torch.func.grad(cost)(x.detach()), torch.func.hessian(cost)(x.detach())
        move = torch.linalg.solve(hessian, gradient)
        x = x.detach() - move / (1 + (move @ gradient).detach().abs().sqrt())
        if move.norm() < 1e-12:
            return x
    raise AssertionError("no convergence")


@each_backend
@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_are_those_of_the_barrier_problem(backend, sparse):
    torch.manual_seed(0)
    mu, weights = 0.05, double([1, -2, 0.5])
    Q, c, G, h = 0.1 * torch.eye(3), 2 * torch.randn(3), torch.randn(2, 3), torch.ones(2)
    inputs = [double(t).requires_grad_() for t in (Q, c, G, h, [-1, -2, -1], [1, 0.5, 3])]
    Q, c, G, h, lower, upper = inputs
    absent = double([0, 0, math.inf])

    def cost(x):
        slacks = torch.cat([h - G @ x, x - lower, (upper - x)[:2]])
        return (x @ Q @ x / 2 + c @ x) / mu - slacks.log().sum()

    expected = torch.autograd.grad(newton(cost, 0 * c) @ weights, inputs)
    given = {"G": G.to_sparse() if sparse else G, "h": h, "lower": lower, "upper": upper + absent}
    x = QP(smoothing=mu, backend=backend)(Q, c, **given)
    assert torch.equal(x, QP(backend=backend)(Q, c, **given))
    for graph in (False, True):
        found = torch.autograd.grad(x @ weights, inputs, retain_graph=True, create_graph=graph)
        torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("backend", "mu"), [("torch", 1.0), ("torch", 1e-6), ("auto", 1.0), ("auto", 1e-4)]
)
@pytest.mark.slow(keep_every=3)
def test_two_derivatives_over_a_box_and_over_a_ball(backend, mu):
    c, zero = double([3 * mu, -0.5]), torch.zeros(2, 2, dtype=torch.float64)
    G = double([[[0, 0], [-1, 0], [0, -1]]])

    def box(c):
        return torchpd.functional.qp(zero, c, lower=-1, upper=1, smoothing=mu, backend=backend)

    def ball(c):
        data = zero[None], c[None], G[:, :0], c[None, :0], G, double([[1, 0, 0]])
        return solve(data, Cones((3,)), mu, backend=backend).x[0]

    def central_box(c):
        return -c / (mu + (mu**2 + c**2).sqrt())

    def central_ball(c):
        return -c / (mu / 2 + (mu**2 / 4 + c @ c).sqrt())

    for layer, central in ((box, central_box), (ball, central_ball)):
        for transform in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
            torch.testing.assert_close(
                transform(layer)(c), transform(central)(c), atol=1e-6, rtol=1e-4
            )


@each_backend
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow(keep_every=3)
def test_little_smoothing_is_nearly_exact_and_both_backends_agree_on_much(kind, backend):
    data = random_program(KINDS[kind], 0)
    inputs = [part.requires_grad_() for part in data]

    def gradients(mu, backend, graph=False):
        found = solve(data, KINDS[kind], mu, backend=backend)
        loss = found.x[:, 0].sum() + found.dual[:, -1].sum()
        return torch.autograd.grad(loss, inputs, create_graph=graph)

    if backend == "torch":
        torch.testing.assert_close(
            gradients(1e-7, backend), gradients(0.0, backend), atol=1e-3, rtol=1e-3
        )
    else:
        torch.testing.assert_close(
            gradients(0.1, backend, True), gradients(0.1, "torch"), atol=1e-5, rtol=1e-4
        )


@each_backend
def test_a_tie_on_the_simplex_with_a_repeated_equality(backend):
    layer, ones = QP(smoothing=0.1, backend=backend), torch.ones(2, 3, dtype=torch.float64)
    found = jacobian(lambda c: layer(ones.T @ ones * 0, c, A=ones, b=1, lower=0), ones[0])
    torch.testing.assert_close(found, (1 / 3 - torch.eye(3, dtype=torch.float64)) / 0.9)


@each_backend
def test_the_objective_keeps_its_exact_gradient(backend):
    c, layer = double([1, -2]).requires_grad_(), QP(smoothing=0.5, backend=backend)

    def value(c):
        return layer.solve(torch.zeros(2, 2, dtype=c.dtype), c, lower=-1, upper=1).objective

    assert value(c).item() == pytest.approx(-3)
    for graph in (False, True):
        (gradient,) = torch.autograd.grad(value(c), c, create_graph=graph)
        torch.testing.assert_close(gradient, double([-1, 1]))
    torch.testing.assert_close(torch.func.jacfwd(value)(c), double([-1, 1]))


@each_backend
def test_a_problem_without_a_central_path_warns(backend):
    c = double([0]).requires_grad_()  # the barrier of x ≥ 0 alone has no minimum
    x = QP(smoothing=0.1, backend=backend)(double([[0]]), c, lower=0)
    with pytest.warns(ConvergenceWarning, match="QP backward"):
        x.sum().backward()


def test_the_option_is_checked_and_old_pickles_lack_it():
    for bad, error in ((-1.0, ValueError), (math.nan, ValueError), ("0.1", TypeError)):
        with pytest.raises(error, match="smoothing"):
            QP(smoothing=bad)
        with pytest.raises(error, match="smoothing"):
            torchpd.functional.qp(torch.eye(1), torch.ones(1), smoothing=bad)
    with pytest.raises(ValueError, match=r"smoothing.*unrolled"):
        QP(smoothing=0.1, backward="unrolled")
    layer = QP(backward="unrolled")
    layer.smoothing = 0.1
    with pytest.raises(ValueError, match=r"smoothing.*unrolled"):
        layer(torch.eye(1), torch.ones(1))
    del layer.smoothing
    assert pickle.loads(pickle.dumps(layer))(torch.eye(1), torch.ones(1)).item() == pytest.approx(
        -1
    )


@pytest.mark.parametrize("smoothing", [1e-2, 1e-4, 1e-6])
def test_independent_variables_of_mixed_scales(smoothing):
    c = torch.tensor([3 * smoothing, -0.5], dtype=torch.float64, requires_grad=True)
    x = torchpd.QP(smoothing=smoothing)(c.new_zeros(2, 2), c, lower=-1, upper=1)
    centre = (smoothing - (smoothing**2 + c**2).sqrt()) / c  # solves c = −2μx / (1 − x²)
    found, expected = (torch.autograd.grad(part.sum(), c)[0] for part in (x, centre))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
