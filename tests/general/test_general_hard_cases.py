"""LALM and LADMM on restricted domains, mixed scales and ties."""

import math

import pytest
import torch
from cases import both_modes
from references import array, assert_gradients_match_differences, close, rand, randn
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import pad

import torchpd
from torchpd import LADMM, LALM, Status, terms
from torchpd.operators import Function, Mask, Stack
from torchpd.schedules import Constant

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
both_forms = pytest.mark.parametrize("form", ["lalm", "ladmm"])
three_forms = pytest.mark.parametrize("form", ["lalm", "ladmm", "split"])


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def solve(form, f, g, A, b, **options):
    """min f(x) + g(x) subject to Ax = b. The split form gives g a copy of x of its own."""
    options.setdefault("max_iter", 1500)
    if form == "lalm":
        return LALM(**options).solve(f=f, g=g, A=A, b=b)
    if form == "ladmm":
        solution = LADMM(**options).solve(g=g, h=f, C=A, b=b)
        return solution._replace(x=solution.x[1])
    identity = torch.eye(A.shape[-1]).to(A)
    B, C = torch.cat([0 * A.detach(), -identity]), torch.cat([A, identity])
    b = pad(b, (0, len(identity)))
    solution = LADMM(**options).solve(f=g, h=f, B=B, C=C, b=b)
    return solution._replace(x=solution.x[0])


def costs(c, ridge=0.0):
    return terms.Quadratic(ridge * torch.eye(c.shape[-1]).to(c), c)


def marginals(size):
    identity, ones = torch.eye(size).double(), torch.ones(1, size).double()
    return torch.cat([torch.kron(identity, ones), torch.kron(ones, identity)])


def jacobian(function, at):
    return torch.autograd.functional.jacobian(function, at)


@pytest.mark.parametrize("form", ["lalm", "split"])
@both_dtypes
@pytest.mark.parametrize("g", [terms.Box(1e-6, math.inf), terms.NonNegative(), None], ids=repr)
def test_a_poisson_likelihood(form, dtype, g):
    y = torch.tensor([3.0, 5.0, 2.0], dtype=dtype, requires_grad=True)
    A, b = y.new_ones(1, 3), y.new_full((1,), 10)
    x = solve(form, lambda x: (x - y * x.log()).sum(-1), g, A, b).x
    close(x, y, 1e-3 if dtype == torch.float32 else 1e-7)
    close(torch.autograd.grad(x[0], y)[0], [0.7, -0.3, -0.3], 2e-3)  # x = 10y / Σy


@pytest.mark.parametrize(
    ("dtype", "backward"), [(torch.float32, "implicit"), (torch.float64, "unrolled")]
)
@pytest.mark.parametrize("g", [terms.Box(0, 1), terms.Simplex(), None], ids=repr)
def test_an_entropy_gives_the_softmax(g, dtype, backward):
    c = torch.tensor([[1.0, -1.0, 0.0, 2.0], [0.0, 0.5, 0.2, 0.1]], dtype=dtype).requires_grad_()
    layer = LALM(backward=backward, max_iter=500)
    x = layer(f=lambda x: (x * x.log() - c * x).sum(-1), g=g, A=c.new_ones(1, 4), b=c.new_ones(1))
    close(x, c.softmax(-1), 1e-4)
    close(*(torch.autograd.grad(p[:, 0].sum(), c)[0] for p in (x, c.softmax(-1))), 2e-3)


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 120}])
@pytest.mark.parametrize(
    ("lower", "upper", "boxed"), [(0, 1, False), (-1, 0, False), (20, 20.5, True), (-1, 1, False)]
)
def test_log_barriers(lower, upper, boxed, options):
    """By symmetry the entries are equal. The last domain holds zero, but long steps leave it."""
    level = lower + 0.9 * (upper - lower)
    x = LALM(**{"max_iter": 1000, **options})(
        f=lambda x: -((x - lower).log() + (upper - x).log()).sum(-1),
        g=terms.Box(lower, upper) if boxed else None,
        A=torch.ones(1, 3).double(),
        b=tensor(3 * level),
    )
    close(x, level, 1e-4)


def test_a_failed_problem_leaves_a_shared_gradient_finite():
    y = tensor(3, 5, 2).requires_grad_()
    x = LALM(on_failure="ignore", max_iter=200)(
        f=lambda x: (x - y * x.log()).sum(-1),
        g=terms.Box(1e-6, 20),
        A=torch.ones(1, 3).double(),
        b=tensor([10], [100]),
    )
    close(torch.autograd.grad(x[0, 0], y)[0], [0.7, -0.3, -0.3], 1e-6)


@both_modes
def test_a_callable_needs_a_gradient_only_if_its_tensors_do(backward):
    weight, A, b = 1 + rand(4), randn(2, 4), randn(2)

    def run():
        return LALM(backward=backward)(f=lambda x: (weight * x.cosh()).sum(-1), A=A, b=b)

    assert not run().requires_grad
    weight.requires_grad_()
    assert torch.autograd.grad(run().square().sum(), weight)[0].any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("options", [{}, {"average": True, "schedule": Constant()}])
def test_bounds_hold_exactly(dtype, options):
    f, A = terms.SquaredDistance(randn(50, 8).to(dtype)), torch.ones(1, 8, dtype=dtype)
    x = LALM(max_iter=1000, **options)(f=f, g=terms.Box(1e-8, 0.3), A=A, b=A[:, 0]).double()
    assert 1e-8 <= x.min() < 1e-6 and 0.299 < x.max() <= 0.3


@both_forms
@pytest.mark.parametrize("g", [terms.Box(0, 1), terms.NonNegative()], ids=repr)
@pytest.mark.parametrize(
    ("dtype", "huge", "count"),
    [(torch.float32, 1e10, 4), (torch.float64, 1e12, 4), (torch.float64, 1e15, 20)],
)
def test_forbidden_pairs_of_an_assignment(form, g, dtype, huge, count):
    c = 100 * rand(3, 36)
    off_diagonal = (torch.eye(6).flatten() == 0).nonzero()[:, 0]
    c[:, off_diagonal[torch.randperm(30)[:count]]] = huge
    A = marginals(6).to(dtype)
    x = solve(form, costs(c.to(dtype)), g, A, A.new_ones(12)).x
    for found, cost in zip(x, c, strict=True):
        expected = torch.eye(6)[linear_sum_assignment(array(cost).reshape(6, 6))[1]]
        close(found, expected.flatten(), 1e-3)


def test_a_huge_cost_that_a_multiplier_must_carry():
    c, A = tensor(1e12, 2, 1, 3), torch.ones(1, 4).double()
    close(solve("split", costs(c), terms.Box(0, 1), A, tensor(1)).x, [0, 0, 1, 0], 1e-6)


@pytest.mark.parametrize("options", [{"backward": "unrolled"}, {"schedule": Constant()}])
def test_a_fixed_iteration_does_not_call_a_hidden_error_solved(options):
    f, A = costs(tensor(1e15, 2, 1, 3)), torch.ones(1, 4).double()
    layer = LALM(max_iter=200, on_failure="ignore", **options)
    solution = layer.solve(f=f, g=terms.NonNegative(), A=A, b=tensor(1))
    assert bool(solution.converged) == bool(solution.x[2] > 0.999)


@pytest.mark.parametrize("sparse", [False, True])
def test_rows_of_very_different_size(sparse):
    sizes, A, b, target = tensor(1e-8, 1, 1e10), randn(3, 6), randn(3), randn(6)

    def run(A, b, sizes=sizes):
        A = sizes[:, None] * A
        solution = LALM(tol=1e-12).solve(
            f=terms.SquaredDistance(target),
            g=terms.L1(0.1),
            A=A.to_sparse() if sparse else A,
            b=sizes * b,
        )
        return solution.x, sizes * solution.dual

    close(torch.cat(run(A, b)), torch.cat(run(A, b, sizes**0)), 1e-8)
    assert_gradients_match_differences(run, (A, b), step=1e-5)


@three_forms
@both_dtypes
@pytest.mark.parametrize("g", [terms.Box(0, 1), terms.NonNegative(), terms.Simplex()], ids=repr)
def test_tied_costs_at_a_vertex_have_no_gradient(form, dtype, g):
    c = torch.tensor([0, 1, 1], dtype=dtype)
    A, b = c.new_ones(1, 3), c.new_ones(1)
    close(jacobian(lambda c: solve(form, costs(c, 0.1), g, A, b).x, c), 0, 1e-6)


@both_forms
@pytest.mark.parametrize("g", [terms.Box(0, 1), terms.L1(), terms.Hinge()], ids=repr)
def test_integer_costs_against_one_sided_differences(form, g):
    A, step = marginals(3), 1e-3
    c = torch.randint(-2, 3, (24, 9)).double().requires_grad_()
    weights, direction = randn(9), randn(9)

    def loss(c):
        return solve(form, costs(c, 0.5), g, A, A.new_ones(6)).x @ weights

    found = torch.autograd.grad(loss(c).sum(), c)[0] @ direction
    ends = loss(c.detach() + tensor(-step, 0, step)[:, None, None] * direction)
    left, right = ends.diff(dim=0) / step
    smooth = (left - right).abs() < 1e-4
    assert smooth.sum() >= 4
    close(found[smooth], left[smooth], 1e-3)


@both_forms
@pytest.mark.parametrize("warm", [False, True], ids=["inside", "at a vertex"])
def test_a_solution_that_is_not_unique_is_reported(form, warm):
    c, A = tensor([1, 2, 3], [1, 1, 3]).requires_grad_(), torch.ones(1, 3).double()
    parts = {"g": terms.NonNegative(), "b": tensor(1)}
    start = tensor([1, 0, 0], [1, 0, 0]) if warm else None
    if form == "lalm":
        x = LALM().solve(f=costs(c), A=A, **parts, warm_start=start).x
    else:
        x = LADMM().solve(h=costs(c), C=A, **parts, warm_start=(None, start)).x[1]
    torch.autograd.grad(x[0, 0], c, retain_graph=True)  # a loss without it needs no warning
    with pytest.warns(torchpd.ConvergenceWarning, match=r"1 of 2 .*first: 1.*not unique.*ridge"):
        x[:, 0].sum().backward()


@both_forms
@pytest.mark.parametrize("seed", range(2))
def test_marginals_that_differ_by_rounding(form, seed):
    torch.manual_seed(seed)
    b = torch.rand(2, 5).softmax(-1).flatten().double()
    assert abs(b[:5].sum() - b[5:].sum()) > 1e-8
    with pytest.warns(torchpd.ConvergenceWarning, match="violation of about .*e-0[89].*rounding"):
        solution = solve(form, costs(rand(25)), terms.NonNegative(), marginals(5), b, max_iter=2000)
    assert solution.status == Status.INFEASIBLE


def test_a_kink_that_the_constraints_cross_is_no_obstacle():
    A, b = tensor([1, 2], [3, 1]), tensor(2, 1)  # x = (0, 1), whatever the objective
    close(jacobian(lambda b: LALM()(g=terms.L1(), A=A, b=b), b), torch.linalg.inv(A), 1e-6)


@pytest.mark.parametrize(
    "parts",
    [
        lambda mask, y: {"f": terms.LeastSquares(mask, y), "g": terms.ElasticNet(0.1, 1)},
        lambda mask, y: {"f": terms.Huber(mask, y), "g": terms.ElasticNet(0.1, 1)},
        lambda mask, y: {"f": terms.SquaredDistance(1.0), "A": mask, "b": y},
        lambda mask, y: {"f": terms.LeastSquares(Stack([mask, torch.eye(4)]), pad(y, (0, 4)))},
    ],
    ids=["squares", "huber", "constraint", "stack"],
)
def test_data_that_a_mask_excludes_does_not_count(parts):
    def run(y):
        x = LALM()(**parts(Mask(torch.tensor([True, False, True, False])), y.requires_grad_()))
        return torch.cat([x, *torch.autograd.grad(x.square().sum(), y)])

    close(run(tensor(1, math.nan, 2, math.inf)), run(tensor(1, 0, 2, 0)), 0)


def test_entries_that_compete_to_leave_their_kinks_are_reported():
    """x is (b, 0) for any small b, but the iteration's gradient cannot tell which will move."""
    b = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    ones, weights = torch.ones(1, 2).double(), torch.tensor([1.0, 2.0]).double()
    parts = terms.SquaredDistance(0 * weights), terms.L1(weights), ones, b
    with pytest.warns(torchpd.ConvergenceWarning, match="on kinks"):
        LALM(backend="torch")(*parts)[0].backward()
    close(jacobian(lambda b: LALM()(*parts[:3], b), b.detach()), tensor([1], [0]), 1e-6)


def test_exact_recovery_of_a_sparse_vector_has_no_derivative_by_b():
    A = randn(8, 16)
    x = LALM()(g=terms.L1(), A=A, b=A[:, 0].clone().requires_grad_())
    with pytest.warns(torchpd.ConvergenceWarning, match="on kinks"):
        x[0].backward()


def test_float32_stays_float32_under_a_wider_default():
    A, y, b = torch.randn(4, 10, requires_grad=True), torch.randn(3, 10), torch.randn(3, 4)
    parts = (
        terms.SquaredDistance(y),
        terms.L1(0.3),
        Function(lambda x: x @ A.T, shape=(10,)),
    )
    torch.set_default_dtype(torch.float64)
    try:
        x = LALM()(*parts, b)
    finally:
        torch.set_default_dtype(torch.float32)
    close(x @ A.T, b, 1e-3)
