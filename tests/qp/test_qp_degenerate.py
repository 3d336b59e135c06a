"""QPs and SVMs with ties, huge costs and data that rounding has spoilt."""

import itertools
import math

import pytest
import scipy.optimize
import torch
from references import array, assert_gradients_match_differences, close, rand, randn

import torchpd
from examples.structured import assignment_rules, grid_flow, sudoku_rules
from torchpd import QP, ElasticNetSVM, Status

both_backends = pytest.mark.parametrize("backend", ["auto", "torch"])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def eye(size):
    return torch.eye(size, dtype=torch.float64)


def box(size, as_rows):
    if not as_rows:
        return {"lower": 0, "upper": 1}
    return {"G": torch.cat([-eye(size), eye(size)]), "h": double(0, 1).repeat_interleave(size)}


@both_backends
@both_dtypes
@pytest.mark.parametrize("as_rows", [False, True])
def test_tied_costs_at_a_vertex(as_rows, dtype, backend):
    problem = {"Q": 0.1 * eye(3), "A": double([1, 1, 1]), "b": 1} | box(3, as_rows)
    problem = {k: v.to(dtype) if torch.is_tensor(v) else v for k, v in problem.items()}
    jacobian = torch.autograd.functional.jacobian(
        lambda c: QP(backend=backend)(c=c, **problem), double(0, 1, 1).to(dtype)
    )
    close(jacobian, 0, 1e-9)


@both_backends
@pytest.mark.parametrize("name", ["sudoku", "grid", "top-k"])
def test_tied_gradients_against_one_sided_differences(name, backend):
    A, b = {
        "sudoku": lambda: sudoku_rules(2),
        "grid": lambda: grid_flow(4),
        "top-k": lambda: (torch.ones(1, 12).double(), double(3)),
    }[name]()
    size = A.shape[1]
    c = -randn(24, size).relu() if name == "top-k" else torch.randint(4, (24, size)).double()

    def solve(c):
        return QP(backend=backend)(0.1 * eye(size), c, A=A, b=b, lower=0, upper=1)

    weights, direction, x = randn(24, size), randn(24, size), solve(c.requires_grad_())
    found = (torch.autograd.grad(x, c, weights)[0] * direction).sum(-1)
    left, right = (((solve(c + h * direction) - x) * weights).sum(-1) / h for h in (-1e-5, 1e-5))
    smooth = (left - right).abs() < 1e-5
    assert smooth.sum() >= 8
    close(found[smooth], right[smooth], 1e-4)


@both_backends
def test_a_weight_that_passes_zero_smoothly(backend):
    """Two margins fix x = (0, 1), so the kink of |x₁| holds nothing in place."""
    features, labels = double([0.1, 1], [-0.1, 1], [0, 3]), double(1, 1, 1)
    layer = ElasticNetSVM(0.001, 0.4, backend=backend)
    close(layer(features, labels), [0, 1], 1e-12)
    assert_gradients_match_differences(lambda X: layer(X, labels), [features], step=1e-7)


@both_backends
@pytest.mark.parametrize("loss", [lambda x: x[0], lambda x: x.square().sum()])
def test_a_solution_that_is_not_unique_is_reported(loss, backend):
    c = double(1, 1, 2).requires_grad_()
    x = QP(backend=backend)(0 * eye(3), c, A=double([1, 1, 1]), b=1, lower=0)
    with pytest.warns(torchpd.ConvergenceWarning, match="not unique.*ridge") as caught:
        loss(x).backward()
    assert len(caught) == 1 and "backward_max_iter" not in str(caught[0].message)


def test_a_loss_on_the_unique_part_is_not_warned_about():
    c = double(1, 0).requires_grad_()
    QP()(double(2, 0).diag(), c, lower=-3, upper=3)[0].backward()
    close(c.grad, [-0.5, 0], 1e-9)


def forbidden_pairs(count, huge, pairs):
    costs = 100 * rand(count, 6, 6)
    for cost in costs:
        allowed = eye(6)[torch.randperm(6)].flatten()
        cost.view(-1)[(rand(36) + allowed).argsort()[:pairs]] = huge
    return costs


@both_backends
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize(
    ("dtype", "huge", "pairs"),
    [(torch.float32, 1e10, 4), *itertools.product([torch.float64], [1e12, 1e15], [4, 24])],
)
def test_an_assignment_with_forbidden_pairs(dtype, huge, pairs, as_rows, backend):
    costs, (A, b) = forbidden_pairs(6, huge, pairs).to(dtype), assignment_rules(6)
    problem = {"Q": 0 * eye(36), "c": costs.flatten(1), "A": A, "b": b} | box(36, as_rows)
    x = QP(backend=backend)(
        **{k: v.to(dtype) if torch.is_tensor(v) else v for k, v in problem.items()}
    )
    for found, cost in zip(x.view(-1, 6, 6), costs, strict=True):
        close(found, eye(6)[scipy.optimize.linear_sum_assignment(cost.cpu())[1]], 1e-9)


@both_backends
def test_a_huge_part_hides_nothing_of_a_small_one(backend):
    c = double(-1e12, -1e-3, 1e-8).requires_grad_()
    x = QP(backend=backend)(eye(3), c, lower=0)
    close(x, [1e12, 1e-3, 0], 0, 1e-12)
    close(torch.autograd.grad(x.sum(), c)[0], [-1, -1, 0], 1e-9)


@both_backends
@both_dtypes
def test_a_solution_at_the_origin(dtype, backend):
    Q, c, G, h = (t.to(dtype) for t in (double([1]), double(1), double([1], [-1]), double(1, 0)))
    solution = QP(backend=backend).solve(Q, c, G=G, h=h)
    close(solution.x, 0, 1e-12)
    close(solution.dual, [0, -1], 1e-9)


@both_backends
@both_dtypes
@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_x_lies_within_its_bounds_exactly(backward, dtype, backend):
    c, A = torch.randint(3, (16, 8)).to(dtype), torch.ones(1, 8, dtype=dtype)
    layer = QP(backend=backend, backward=backward)
    x = layer(0.1 * eye(8).to(dtype), c, A=A, b=1.2, lower=0, upper=0.3)
    assert ((x >= 0) & (x <= 0.3)).all()


@both_backends
def test_marginals_that_rounding_made_inconsistent(backend):
    A, cost = assignment_rules(5)[0], rand(25)
    b = torch.rand(2, 5).softmax(-1).flatten()
    mismatch = abs(b[:5].double().sum() - b[5:].double().sum()).item()
    assert mismatch > 1e-8
    with pytest.warns(torchpd.ConvergenceWarning, match=f"{mismatch:.1e}.*rounding may be"):
        solution = QP(backend=backend).solve(0 * eye(25), cost, A=A, b=b.double(), lower=0)
    assert solution.status == Status.INFEASIBLE
    best = scipy.optimize.linprog(array(cost), A_eq=array(A[1:]), b_eq=array(b[1:])).x
    for dtype, tol in ((torch.float32, None), (torch.float64, 1e-6)):
        data = {"Q": 0 * eye(25), "c": cost, "A": A, "b": b}
        close(
            QP(backend=backend, tol=tol)(**{k: v.to(dtype) for k, v in data.items()}, lower=0),
            best,
            1e-6,
        )


@pytest.mark.parametrize(
    "rows", [{"lower": 3, "upper": 1}, {"G": double([1], [-1]), "h": double(1, -3)}]
)
def test_a_plain_contradiction_is_not_blamed_on_rounding(rows):
    with pytest.warns(torchpd.ConvergenceWarning, match="about 2.0e.00: check the constraints"):
        QP()(eye(1), double(1), **rows)


@both_backends
def test_a_ray_does_not_make_an_infeasible_problem_unbounded(backend):
    G, h = double([1, 0], [-1, 0]), double([1, -2], [1, 0])
    layer = QP(backend=backend, on_failure="ignore")
    status = layer.solve(0 * eye(2), double(0, 1), G=G, h=h, upper=math.inf).status
    assert status.tolist() == [Status.INFEASIBLE, Status.UNBOUNDED]


def test_unrolling_is_not_fooled_by_forbidden_pairs():
    costs, (A, b) = forbidden_pairs(4, 1e12, 4), assignment_rules(6)
    layer = QP(backward="unrolled", max_iter=400, on_failure="ignore")
    solution = layer.solve(0 * eye(36), costs.flatten(1), A=A, b=b, lower=0, upper=1)
    for found, cost, solved in zip(solution.x, costs, solution.converged, strict=True):
        best = eye(6)[scipy.optimize.linear_sum_assignment(cost.cpu())[1]].flatten()
        assert not solved or (found - best).abs().max() < 1e-4


@both_backends
def test_huge_costs_that_are_the_only_ones(backend):
    c, G = double(0, 0, -1e15), double([1, 0, 2], [1, 1, 0])
    x = QP(backend=backend)(eye(3) / 8, c, G=G, h=double(-1, 5), lower=-3, upper=double(3, 3, 0))
    close(x, [-1, 0, 0], 1e-9)


@both_backends
def test_a_huge_bound_does_not_excuse_an_empty_row(backend):
    layer = QP(backend=backend, on_failure="ignore")
    found = layer.solve(eye(2), double(1, 1), A=double([0, 0]), b=1e-6, upper=double(1, 1e12))
    assert found.status == Status.INFEASIBLE
    found = layer.solve(eye(2), double(1, 1), A=double([0, 0]), b=1e-8, upper=1e12)
    assert found.status == Status.INFEASIBLE
