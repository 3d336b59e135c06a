"""Sums, multiples, compositions and shifts of terms."""

import copy
import pickle

import pytest
import torch
from references import seeded
from torch.testing import assert_close
from versions import traces_terms

import torchpd
from torchpd import terms
from torchpd._torch.packing import pack, unpack
from torchpd.operators import Convolution, Dense, FiniteDifference, Mask
from torchpd.terms import L1, Equal, GroupL2, LeastSquares, NonNegative, SquaredDistance

_generator = torch.Generator().manual_seed(0)
M, N, X, Y, IMAGE = (
    seeded(_generator, shape) for shape in [(6, 4), (4, 4), (2, 4), (2, 6), (6, 6)]
)
PER_SAMPLE, PER_ENTRY = X[:, :1].abs(), X[1].abs()


def value(objective, x):
    total = 0
    for term, operator, offset in objective.torchpd_summands():
        argument = (x if operator is None else operator(x)) + (0 if offset is None else offset)
        total = total + term.torchpd_addends(argument).reshape(len(x), -1).sum(-1)
    return total


def test_summands_add_up_to_the_formula():
    inner = sum([L1().shifted(Y) @ M, PER_SAMPLE * LeastSquares(M, Y).shifted(0.5), GroupL2() / 4])
    objective = (inner * 3).shifted(X[0]) @ N / PER_SAMPLE + Equal(0.0)
    z, c = X @ N.T - X[0], PER_SAMPLE[:, 0]
    squares = ((z - 0.5) @ M.T - Y).square().sum(-1) / 2
    expected = 3 * ((z @ M.T - Y).abs().sum(-1) + c * squares + z.norm(dim=-1) / 4) / c
    kinds = [type(summand.term) for summand in objective.torchpd_summands()]
    assert kinds == [L1, SquaredDistance, GroupL2, Equal]
    packed = pack(objective)
    assert not packed.objects
    copies = unpack(packed), copy.deepcopy(objective), pickle.loads(pickle.dumps(objective))
    for same in (objective, *copies):
        assert_close(value(same, X), expected)


@pytest.mark.parametrize(
    "term",
    [
        terms.ElasticNet(0.3, 0.2),
        terms.Hinge(2.0),
        terms.Poisson(PER_ENTRY),
        terms.NegativeEntropy(),
        terms.Quadratic(N @ N.T, X[0]),
        terms.Huber(M, Y),
        terms.Logistic(M, Y.sign()),
        terms.Differentiable(lambda x: x.cosh().sum(-1)),
        terms.Prox(lambda v, step: v / (1 + step), value=lambda x: x.square().sum(-1) / 2),
    ],
)
def test_a_multiple_does_what_its_term_does(term):
    ((scaled, _, _),), x = (PER_SAMPLE * term).torchpd_summands(), X.abs()
    assert_close(value(scaled, x), PER_SAMPLE[:, 0] * value(term, x))
    for kind in (terms.Smooth, terms.Proximable):
        assert isinstance(scaled, kind) == isinstance(term, kind)
    if isinstance(term, terms.Smooth):
        assert_close(scaled.gradient(x), PER_SAMPLE * term.gradient(x))
    if isinstance(term, terms.Proximable):
        assert_close(scaled.prox(X, 0.5), term.prox(X, 0.5 * PER_SAMPLE))


def test_a_stored_objective_follows_its_parameter():
    weight = torch.nn.Parameter(torch.tensor(1.0, dtype=X.dtype))
    objective = weight * L1(2.0) + L1() / weight
    with torch.no_grad():
        weight.fill_(4)
    assert_close(value(objective, X), 8.25 * X.abs().sum(-1))


def test_it_prints_as_a_formula():
    K, D = Convolution(N), FiniteDifference()
    objective = SquaredDistance(IMAGE) @ K + 0.1 * GroupL2(dim=-3) @ D + NonNegative()
    assert repr(objective) == (
        "SquaredDistance(target=tensor[6, 6]) @ Convolution(kernel=tensor[4, 4], ndim=2) + "
        "0.1 * GroupL2(dim=(-3,)) @ FiniteDifference() + NonNegative()"
    )
    assert repr((2 * (L1() + L1(3))).shifted(1)) == "(2 * (L1() + L1(weight=3))).shifted(1)"


def test_lalm_takes_a_shifted_multiple_and_a_smooth_sum():
    def solve(weight, by, matrix):
        f = SquaredDistance(X) + weight * terms.Huber(matrix, Y, delta=0.5) / 10
        return torchpd.LALM(tol=1e-11)(f=f, g=(weight * L1()).shifted(by))

    data = [t.clone().requires_grad_() for t in (X.new_tensor(0.7), X[0] / 2, M)]
    x = solve(*data)
    slope = x - X + 0.07 * (x @ M.T - Y).clamp(-0.5, 0.5) @ M
    assert_close(x - data[1], L1(0.7).prox(x - slope - data[1], 1.0))
    assert torch.autograd.gradcheck(solve, data, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("place", ["f", "g"])
def test_a_sum_of_quadratics_fits_either_place(place):
    objective = PER_SAMPLE * LeastSquares(M, Y) + SquaredDistance(weight=PER_ENTRY).shifted(X)
    solution = torchpd.LALM().solve(**{place: objective})
    hessian = PER_SAMPLE[..., None] * M.T @ M + PER_ENTRY.diag()
    expected = torch.linalg.solve(hessian, PER_SAMPLE * Y @ M + PER_ENTRY * X)
    assert_close(solution.x, expected, atol=1e-6, rtol=0)
    assert_close(solution.objective, value(objective, expected))


def test_ladmm_takes_composed_images_with_missing_entries():
    seen, D = IMAGE > -1, FiniteDifference()
    smooth = SquaredDistance(IMAGE.where(seen, torch.nan)) @ Mask(seen) + SquaredDistance() @ D / 2
    _, z = torchpd.LADMM()(f=2 * NonNegative(), h=smooth, B=-1, C=1)
    slope = seen * (z - IMAGE) + D.adjoint(D(z)) / 2
    assert_close(z, (z - slope).relu(), atol=1e-6, rtol=0)


def test_equal_is_a_constraint():
    _, z = torchpd.LADMM()(f=Equal(X[:, :2]), g=SquaredDistance(), B=-1, C=N[:2])
    assert_close(z, X[:, :2] @ N[:2].pinverse().T, atol=1e-6, rtol=0)


@pytest.mark.parametrize("term", [L1(0.0), NonNegative(), terms.Poisson(1.0), Equal(1.0)])
def test_negative_factors_are_refused(term):
    with pytest.raises(ValueError, match=r"the factor of .* has negative entries"):
        torchpd.LALM()(f=SquaredDistance(X), g=-PER_SAMPLE * term)
    with pytest.raises(ValueError, match=r"the factor of .* has negative entries"):
        torchpd.Minimize()(SquaredDistance(X) + PER_SAMPLE * (-PER_SAMPLE * term))


@pytest.mark.parametrize(
    "term", [terms.Huber(M, Y), terms.Logistic(M, Y.sign()), LeastSquares(M, Y)]
)
def test_negative_factors_of_losses_are_refused_even_if_they_cancel(term):
    with pytest.raises(ValueError, match=r"the factor of .* has negative entries"):
        torchpd.Minimize()(SquaredDistance(X) + -PER_SAMPLE * (-PER_SAMPLE * term))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: -1 * L1(), "non-negative"),
        (lambda: L1() / 0, "positive"),
        (lambda: L1() + 1, "only a term"),
        (lambda: L1() * FiniteDifference(), "term @ operator"),
        (lambda: (PER_ENTRY * GroupL2()).torchpd_summands(), "factor of GroupL2 must have size 1"),
        (lambda: (L1() @ FiniteDifference()).shifted(1).torchpd_summands(), "the shape of x"),
        (lambda: torchpd.LALM()(f=SquaredDistance(X) + L1()), "Minimize"),
        (lambda: torchpd.LALM()(f=SquaredDistance(X), g=L1() @ M), "Minimize"),
        (lambda: torchpd.LALM()(f=SquaredDistance(X), g=L1() + NonNegative()), "Minimize"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@traces_terms
def test_an_expression_is_exported_and_compiled_whole():
    class Model(torch.nn.Module):
        def forward(self, y, weight):
            f = SquaredDistance(y) @ (2 * Dense(M) @ Dense(N).T - Dense(M)) + SquaredDistance() / 2
            return torchpd.LALM()(f=f, g=(2 * L1(weight)).shifted(0.1))

    exported = torch.export.export(Model(), (Y, PER_SAMPLE)).module()
    compiled = torch.compile(Model(), backend="eager", fullgraph=True)
    for model in (exported, compiled):
        assert_close(model(-Y, 2 * PER_SAMPLE), Model()(-Y, 2 * PER_SAMPLE))


def test_a_sum_nested_400_deep():
    x, half = X[0], torch.tensor(0.5, dtype=torch.float64)
    nested, total = terms.Huber(M, Y[0]), 0
    expected = nested.value(x - 4 * 0.1)
    for level in range(400):
        if level % 25 == 0:
            nested = L1(level) + nested if level % 2 else nested + L1(level)
            total = total + level * (x - 0.1 * (4 - (level + 99) // 100)).abs().sum()
        if level % 100 == 0:
            nested = ((half * nested) @ torchpd.operators.Identity() * 2).shifted(0.1)
        else:
            nested, total, expected = 0.99 * nested, 0.99 * total, 0.99 * expected
    nested = unpack(pack(pickle.loads(pickle.dumps(nested))))
    assert_close(value(nested, x[None])[0], total + expected)
    kinds = [type(summand.term) is L1 for summand in nested.torchpd_summands()]
    assert kinds.index(False) == 8 and "brackets" in repr(nested)
    assert torchpd.Minimize(tol=0, max_iter=1)(nested).shape == (4,)
    with pytest.raises(ValueError, match="negative"):
        torchpd.LALM()(-half * (-half * terms.Huber(M, Y[0])))


def test_a_multiple_of_a_users_prox_has_an_objective():
    def shrink(v, step):
        return v.sign() * (v.abs() - step).relu()

    own = terms.Prox(shrink, value=lambda x: x.abs().sum(-1))
    found = torchpd.Minimize().solve(SquaredDistance(X) + 0.5 * own)
    x = shrink(X, 0.5)
    expected = ((x - X).square() + x.abs()).sum(-1) / 2
    assert_close(found.objective, expected, atol=1e-4, rtol=0)
    with pytest.raises(RuntimeError, match="the value of Prox; pass value="):
        _ = torchpd.Minimize().solve(SquaredDistance(X) + 0.5 * terms.Prox(shrink)).objective
