"""`Linear`, and sets along other dimensions than the last, against Clarabel."""

import pickle

import cvxpy as cp
import pytest
import torch
from differential.filters import minimizer
from versions import traces_terms

import torchpd
from torchpd.terms import Box, L2Ball, Linear, Simplex, SquaredDistance

SETS = [
    (Simplex(2, dim=-2), lambda x: [x >= 0, cp.sum(x, 0) == 2]),
    (L2Ball(0.5, center=0.1, dim=-2), lambda x: [cp.norm(x - 0.1, axis=0) <= 0.5]),
    (L2Ball(dim=(-2, -1)), lambda x: [cp.norm(x, "fro") <= 1]),
]


@pytest.mark.parametrize(("term", "model"), SETS)
@pytest.mark.parametrize("shape", [(3, 4), (1, 2)])
def test_every_layer_agrees_with_clarabel(term, model, shape):
    torch.manual_seed(0)
    c, x = torch.randn(2, *shape, dtype=torch.float64, requires_grad=True), cp.Variable(shape)
    values = [
        3 * cp.sum(cp.multiply(own, x)) + cp.sum_squares(x) / 2
        for own in c.detach().numpy(force=True)
    ]
    expected = torch.stack([torch.tensor(minimizer(x, value, model(x))) for value in values])
    smooth = 3 * Linear(c) + SquaredDistance()
    objective = pickle.loads(pickle.dumps(term)) + smooth
    assert "interior-point" in torchpd.Minimize().explain(objective)
    slope = torch.autograd.grad(term.prox(-3 * c, 1.0), c, expected.flip(0))[0]
    for found in [
        torchpd.Minimize().solve(objective),
        torchpd.Minimize(backend="torch").solve(objective),
        torchpd.LALM().solve(smooth, g=term),
    ]:
        torch.testing.assert_close(found.x, expected, atol=1e-4, rtol=0)
        value = (3 * c * expected + expected.square() / 2).sum((1, 2))
        torch.testing.assert_close(found.objective, value, atol=1e-4, rtol=0)
        gradient = torch.autograd.grad(found.x, c, expected.flip(0))[0]
        torch.testing.assert_close(gradient, slope, atol=1e-3, rtol=0)
    steps = torchpd.Unrolled(torchpd.Minimize(), 300)(objective)
    torch.testing.assert_close(steps, expected, atol=1e-2, rtol=0)


@pytest.mark.parametrize(("backend", "unit"), [("auto", 1e-4), ("auto", 1e4), ("torch", 1)])
def test_a_linear_program(backend, unit):
    c = unit * torch.tensor([[1.0, -2], [3, -4], [-1, 5]])
    layer, best = torchpd.Minimize(backend=backend), (c == c.amin(0)).float()
    torch.testing.assert_close(layer(Linear(c) + Simplex(dim=-2)), best, atol=1e-3, rtol=0)
    found = torchpd.LALM(backend=backend)(torch.ones(2) * Linear(c), g=Box(0, 1))
    torch.testing.assert_close(found, (c < 0).float(), atol=1e-3, rtol=0)


@traces_terms
def test_it_compiles():
    layer, c = torchpd.Minimize(), torch.randn(2, 3, 4)

    def solve(c):
        return layer(2 * Linear(c) + SquaredDistance() + Simplex(dim=-2) + L2Ball(9, dim=(-2, -1)))

    torch.testing.assert_close(torch.compile(solve, fullgraph=True, backend="eager")(c), solve(c))


@pytest.mark.parametrize("kind", [Simplex, L2Ball])
def test_dim_is_checked_and_has_a_default(kind):
    with pytest.raises(ValueError, match="from the end"):
        kind(dim=1)
    with pytest.raises(ValueError, match="size 1 along"):
        kind(torch.ones(3, 1), dim=-2)
    stored, v = kind(), torch.randn(3, 4)
    del stored.dim, stored.ndim
    assert torch.equal(stored.prox(v, 1.0), kind().prox(v, 1.0)) and stored.ndim == 1
