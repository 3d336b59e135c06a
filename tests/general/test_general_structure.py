"""Logarithms, cones and sparse operators in the general layers, against CVXPY and closed forms."""

import cvxpy as cp
import pytest
import scipy.sparse
import torch
from references import array, assert_gradients_match_differences, close, minimize, rand, randn

from torchpd import LADMM, LALM, ConvergenceWarning, Status, operators, terms

ONES = torch.ones(1, 6).double()


@pytest.mark.parametrize("place", ["f", "g"])
def test_an_entropy_gives_the_softmax_of_widely_spread_scores(place):
    scores = (8 * randn(2, 6)).requires_grad_()
    parts = [terms.NegativeEntropy(0.5), terms.Quadratic(torch.zeros(6, 6).double(), -scores)]
    x = LALM()(*parts[:: 1 if place == "f" else -1], ONES, ONES[0, :1])
    expected, upstream = (2 * scores).softmax(-1), randn(2, 6)
    close(x, expected, 1e-7)
    close(*(torch.autograd.grad(y, scores, upstream)[0] for y in (x, expected)), 1e-5)


def test_poisson_counts_with_zeros():
    counts = torch.tensor([3.0, 0, 5, 0, 1, 11]).double().requires_grad_()
    x = LALM()(g=terms.Poisson(counts), A=ONES, b=4 * ONES[0, :1])
    expected, upstream = 4 * counts / counts.sum(), randn(6)
    close(x, expected, 1e-7)
    close(*(torch.autograd.grad(y, counts, upstream)[0] for y in (x, expected)), 1e-5)


def nearest_correlation(target):
    eye = torch.eye(4).double()
    return LALM(tol=1e-11)(
        terms.SquaredDistance(target), terms.Semidefinite(), operators.Mask(eye), eye
    )


@pytest.mark.parametrize("repeated", [False, True])
def test_the_nearest_correlation_matrix(repeated):
    target, X = -0.9 * torch.ones(4, 4).double() if repeated else randn(4, 4), cp.Variable((4, 4))
    least = minimize(cp.sum_squares(X - array(target)), [X >> 0, X == X.T, cp.diag(X) == 1])
    found, shift = nearest_correlation(target), torch.zeros(4).double()
    # On the cone's boundary Clarabel's X has only half the digits of its objective.
    close((found - target).square().sum(), least, 1e-7)
    for _ in range(1000):  # gradient ascent on the dual
        values, vectors = torch.linalg.eigh((target + target.T) / 2 + shift.diag())
        expected = vectors * values.relu() @ vectors.T
        shift += 1 - expected.diag()
    close(found, expected, 1e-9)
    assert_gradients_match_differences(nearest_correlation, [target], 1e-3, 1e-5)


@pytest.mark.parametrize("distance", [0, 1, 1e4])
def test_semidefinite_projections_take_few_iterations(distance):
    """One of the rows is repeated."""
    rows, root, X = randn(3, 5, 5)[[0, 1, 2, 0]], randn(5, 5), cp.Variable((5, 5))
    rows[1], feasible = torch.eye(5), root @ root.T
    A = operators.Dense(rows.flatten(1)) @ operators.Stack([1.0], shape=(5, 5))
    target, b = feasible + distance * randn(5, 5), A(feasible)
    found = LALM().solve(terms.SquaredDistance(target), terms.Semidefinite(), A, b)
    links = [
        cp.sum(cp.multiply(array(row), X)) == side for row, side in zip(rows, array(b), strict=True)
    ]
    minimize(
        cp.sum_squares(X) / 2 - cp.sum(cp.multiply(array(target), X)), [*links, X == X.T, X >> 0]
    )
    close(found.x, X.value, 1e-3)
    assert found.iterations <= 50


@pytest.mark.parametrize("method", ["auto", "linearized"])
def test_a_correlation_matrix_with_many_zeros_is_its_own_nearest(method):
    eye, order = torch.eye(12).double(), torch.randperm(12)
    target = torch.block_diag(*(randn(3, 5).corrcoef() for _ in range(4)))[order][:, order]
    parts = terms.SquaredDistance(target), terms.Semidefinite(), operators.Mask(eye), eye
    close(LALM(method=method, max_iter=500)(*parts), target, 1e-8)


def test_a_semidefinite_projection_onto_nothing_is_infeasible():
    eye = torch.eye(3).double()
    parts = terms.SquaredDistance(randn(2, 3, 3)), terms.Semidefinite(), operators.Mask(eye)
    with pytest.warns(ConvergenceWarning):
        found = LALM().solve(*parts, torch.stack([eye, -eye]))
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]


def test_a_subclass_with_its_own_prox_gets_its_own_gradient():
    class Shifted(terms.Semidefinite):
        def prox(self, v, step):
            return super().prox(v - floor, step) + floor

    def solve(target):
        return LALM(tol=1e-11)(terms.SquaredDistance(target), Shifted(), operators.Mask(eye), eye)

    eye = torch.eye(3).double()
    floor = eye / 2
    assert_gradients_match_differences(solve, [randn(3, 3)], 1e-3, 1e-5)


def test_a_solution_on_the_second_order_cone():
    def solve(target, A, b):
        return LALM(tol=1e-11)(terms.SquaredDistance(target), terms.SecondOrderCone(), A, b)

    inputs, x = (randn(6), A := randn(2, 6), A[:, 0].clone()), cp.Variable(6)
    target, A, b = map(array, inputs)
    minimize(cp.sum_squares(x - target), [cp.norm(x[1:]) <= x[0], A @ x == b])
    close(found := solve(*inputs), x.value, 1e-5)
    close(found[0], found[1:].norm(), 1e-9)
    assert_gradients_match_differences(solve, inputs, 1e-3, 1e-5)


@pytest.mark.parametrize(("factor", "shared"), [(1.0, 0), (-3.0, 0), (1.0, 10)])
def test_a_wide_lasso_takes_few_iterations_and_no_square_factorization(monkeypatch, factor, shared):
    """A part that all features share makes the matrix too ill-conditioned for its Gram matrix."""
    A, x = (randn(30, 150) + shared * randn(30, 1)) / 5, cp.Variable(150)
    b, sizes, eigh = A[:, :3] @ randn(3) + 0.05 * randn(30), [], torch.linalg.eigh
    minimize(cp.sum_squares(array(A) @ x - array(b)) / 2 + 0.1 * cp.norm1(x))
    monkeypatch.setattr(torch.linalg, "eigh", lambda M: sizes.append(len(M)) or eigh(M))
    parts = terms.L1(0.1), terms.LeastSquares(A, b)
    found = LADMM(backend="torch").solve(*parts, B=-factor, C=factor)
    close(found.x[0], x.value, 1e-7)
    assert found.iterations <= 600 and sizes == [30]


SIZE = 202
BENDS = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (SIZE - 2, SIZE)).tocoo()
# The term on the second differences, and its value and constraints in CVXPY.
PENALTIES = {
    "l1": (terms.L1, lambda y, w: (w * cp.norm1(y), [])),
    "hinge": (terms.Hinge, lambda y, w: (w * cp.sum(cp.pos(y)), [])),
    "elastic": (
        lambda w: terms.ElasticNet(w, w),
        lambda y, w: (w * (cp.norm1(y) + cp.sum_squares(y) / 2), []),
    ),
    "box": (lambda w: terms.Box(0, w / 100), lambda y, w: (0, [y >= 0, y <= w / 100])),
    "cone": (terms.GroupL2, lambda y, w: (w * cp.norm(y), [])),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_trend_filters(monkeypatch, name):
    make, state = PENALTIES[name]
    places = torch.stack([torch.tensor(BENDS.row), torch.tensor(BENDS.col)])
    keep = operators.Mask(0.5 + rand(SIZE))

    def solve(series, weight, values):
        C = torch.sparse_coo_tensor(places, values, BENDS.shape, check_invariants=True)
        fit = terms.LeastSquares(keep, series) if name == "hinge" else terms.SquaredDistance(series)
        return LADMM(tol=1e-10).solve(make(weight), fit, B=-1.0, C=C)

    inputs = randn(2, SIZE).cumsum(-1) / 5, torch.tensor(2.0).double(), torch.tensor(BENDS.data)
    monkeypatch.delattr(torch.linalg, "svd")
    found, x, y = solve(*inputs), cp.Variable(SIZE), cp.Variable(SIZE - 2)
    (value, constraints), link = state(y, 2.0), BENDS @ x - y == 0
    seen = cp.multiply(array(keep.factor), x) if name == "hinge" else x
    minimize(cp.sum_squares(seen - array(inputs[0][1])) / 2 + value, [link, *constraints])
    for ours, theirs in zip(
        (*found.x, found.dual), (y.value, x.value, -link.dual_value), strict=True
    ):
        close(ours[1], theirs, 1e-4)
    assert found.iterations.max() <= 60
    assert_gradients_match_differences(lambda *given: solve(*given).x[1], inputs, 2e-3)
