"""Sparse tensors, and dense ones that are mostly zeros."""

import pytest
import torch
from public_data import MAROS_MESZAROS_COUNTS, MarosMeszaros, maros_meszaros_optima
from references import array, assert_gradients_match_differences, close, qp_solution, rand, randn

import torchpd
from examples.sample_data import random_qp
from examples.structured import grid_flow, mpc
from torchpd import QP, Status
from torchpd._base import memory
from torchpd._qp.in_torch import route as dense_route

pytestmark = pytest.mark.filterwarnings(
    "ignore:Sparse CS. tensor support", "ignore:Sparse invariant"
)
LAYOUTS = {"coo": torch.Tensor.to_sparse, "csr": torch.Tensor.to_sparse_csr}
both_layouts = pytest.mark.parametrize("sparsify", LAYOUTS.values(), ids=LAYOUTS)


@pytest.fixture
def without_the_dense_route(monkeypatch):
    monkeypatch.delattr(dense_route, "solve")
    monkeypatch.delattr(dense_route, "differentiate")


def thinned(batch=None, size=8):
    """Matrices with one pattern, shared or with `batch` sets of values."""
    lead = () if batch is None else (batch,)
    band = torch.ones(size, size).triu(-1).tril(1).double()
    Q = band * rand(*lead, size, size) / 3 + torch.eye(size)  # not symmetric
    A, G = band[:2] * randn(*lead, 2, size), band[2:] * randn(*lead, size - 2, size)
    count = batch or 3
    return {"Q": Q, "c": 3 * randn(count, size), "A": A, "b": 0.0, "G": G, "h": rand(size - 2)}


def with_gradients(problem, **options):
    leaves = {k: v.detach().requires_grad_() for k, v in problem.items() if torch.is_tensor(v)}
    solution = QP(**options).solve(**problem | leaves, upper=1.0)
    loss = solution.x.sin().sum() + solution.dual.square().sum()
    return solution, dict(zip(leaves, torch.autograd.grad(loss, [*leaves.values()]), strict=True))


@both_layouts
@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.parametrize("names", ["Q", "A", "G", "QAG"])
def test_gradients_are_the_dense_ones_on_the_pattern(names, batch, sparsify):
    problem = thinned(batch)
    expected, wanted = with_gradients(problem, backend="torch")
    found, grads = with_gradients(problem | {name: sparsify(problem[name]) for name in names})
    close(found.x, expected.x, 1e-9)
    close(found.dual, expected.dual, 1e-8)
    for name, grad in grads.items():
        if name in names:
            given = sparsify(problem[name])
            assert grad.layout == given.layout and grad._nnz() == given._nnz()
            grad, wanted[name] = grad.to_dense(), wanted[name] * (problem[name] != 0)
        close(grad, wanted[name], 1e-7)


@pytest.mark.parametrize(
    "options",
    [{"backend": "torch"}, {"backward": "unrolled"}, {"tol": 0, "max_iter": 9}],
    ids=str,
)
def test_other_modes_give_what_dense_input_gives(options):
    problem = thinned()
    expected, wanted = with_gradients(problem, **options)
    found, grads = with_gradients(problem | {k: problem[k].to_sparse() for k in "QA"}, **options)
    close(found.x, expected.x, 1e-12)
    close(grads["A"].to_dense(), wanted["A"] * (problem["A"] != 0), 1e-9)


def test_values_of_uncoalesced_entries_get_gradients(without_the_dense_route):
    places = torch.tensor([[1, 0, 0, 1, 0], [1, 0, 1, 0, 0]])

    def solve(values, c):
        return QP()(torch.sparse_coo_tensor(places, values, (2, 2)), c, lower=-0.5)

    values = torch.tensor([2, 1, 0, 0.5, 2]).double()
    close(solve(values, torch.tensor([-3.25, -2.25]).double()), [1, 1], 1e-12)
    assert_gradients_match_differences(solve, [values, randn(5, 2)])


def test_patterns_that_differ_over_the_batch_and_matrices_without_entries():
    G = torch.tensor([[[1.0, 0]], [[0, 1]], [[0, 0]]]).to_sparse()
    x = QP()(torch.zeros(2, 2).to_sparse(), -torch.ones(2), G=G, h=0.5, upper=2)
    close(x, [[0.5, 2], [2, 0.5], [2, 2]], 1e-6)


def test_a_large_problem_is_never_made_dense(without_the_dense_route):
    size = 200_000
    diagonal = torch.arange(size).expand(2, size)
    Q = torch.sparse_coo_tensor(diagonal, torch.ones(size).double()).coalesce().requires_grad_()
    c = randn(size)
    x = QP()(Q, c, lower=0)
    close(x, (-c).relu(), 1e-12)
    close(torch.autograd.grad(x.sum(), Q)[0].coalesce().values(), -x, 1e-9)


def test_mostly_zeros_take_the_sparse_route_and_get_full_gradients(without_the_dense_route):
    problem = mpc(horizon=20, states=3, inputs=2, batch=9)
    one = problem | {"c": problem["c"][4], "b": problem["b"][4]}
    close(QP()(**problem)[4], qp_solution(**one)[0], 1e-6)
    A, Q = problem["A"].requires_grad_(), problem["Q"].requires_grad_()
    grads = torch.autograd.grad(QP()(**problem).square().sum(), (A, Q))
    for name, grad, place in zip("AQ", grads, [(0, 14), (3, 8)], strict=True):
        assert problem[name][place] == 0
        step = torch.zeros_like(grad).index_put(
            tuple(torch.tensor(place)[:, None]), rand(1) * 0 + 1e-6
        )
        ends = [QP()(**problem | {name: problem[name] + s * step}).square().sum() for s in (1, -1)]
        close(grad[place], (ends[0] - ends[1]) / 2e-6, 1e-5, 1e-4)


def test_large_dense_matrices_keep_the_dense_route(monkeypatch):
    monkeypatch.delattr("torchpd._qp.routing.ordering")
    assert QP().solve(**random_qp(300, 32)).converged.all()


def test_statuses_and_warm_starts(without_the_dense_route):
    A, b = grid_flow(4)
    Q, c = torch.zeros(24, 24).double().to_sparse(), 0.1 + rand(4, 24)
    c[3, 0] = torch.nan
    lower, upper = torch.tensor([[0, 0, -torch.inf, 0], [1, 0.4, torch.inf, 1]])[..., None].double()
    layer, rows = (
        QP(on_failure="ignore"),
        {"A": A.to_sparse(), "b": b, "lower": lower, "upper": upper},
    )
    cold = layer.solve(Q, c, **rows)
    assert cold.status.tolist() == [
        Status.SOLVED,
        Status.INFEASIBLE,
        Status.UNBOUNDED,
        Status.NOT_FINITE,
    ]
    warm = layer.solve(Q, c * (1 + 1e-4 * rand(24)), **rows, warm_start=cold)
    assert warm.iterations[0] == 0 < cold.iterations[0] and torch.equal(warm.status, cold.status)
    close(warm.x[0], cold.x[0], 1e-12)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        QP()(torch.tensor([[1.0, 2], [2, 1]]).to_sparse(), torch.ones(2), lower=0)


def test_vmap_and_compile_over_the_dense_arguments():
    problem = thinned()
    c, sparse = problem.pop("c"), {name: problem[name].to_sparse() for name in "QAG"}

    def loss(c):
        return QP()(c=c, **problem | sparse).square().sum()

    expected = torch.autograd.grad(QP()(c=c.requires_grad_(), **problem).square().sum(), c)[0]
    if not torch.__version__.startswith("2.6."):  # its `grad` makes sparse tensors unusable
        close(torch.func.vmap(torch.func.grad(loss))(c), expected, 1e-8)
    close(torch.autograd.grad(torch.compile(loss, backend="aot_eager")(c), c)[0], expected, 1e-8)


@pytest.mark.parametrize("size", [40, 6000])
def test_a_factor_beyond_memory_is_refused_with_its_size(monkeypatch, size):
    """The larger one is refused before any factorization."""
    places = torch.cat([torch.arange(size).expand(2, size), torch.randint(size, (2, 8 * size))], 1)
    Q = torch.sparse_coo_tensor(
        places, torch.cat([torch.full((size,), 99.0), torch.ones(8 * size)])
    )

    monkeypatch.setattr(memory, "host_capacity", lambda: 0)
    if size < 100:
        assert QP().solve(Q, torch.ones(size)).converged
        return
    monkeypatch.delattr("qdldl.Solver")
    with pytest.raises(MemoryError, match=r"factorization with [\d,]{7,} entries"):
        QP()(Q, torch.ones(size))


@pytest.mark.parametrize("index", range(MAROS_MESZAROS_COUNTS["maros_meszaros_sparse"]))
def test_the_larger_maros_meszaros_problems(data, index):
    folder = data / "maros_meszaros_sparse"
    problem = MarosMeszaros(folder, list(maros_meszaros_optima(folder))[index])
    arguments = problem.arguments(sparse=True)
    leaves = [arguments[name].requires_grad_() for name in "cQ"]
    solution = torchpd.QP(on_failure="ignore").solve(**arguments)  # many have several solutions
    assert solution.converged and max(problem.errors(array(solution.x))) <= 1
    of_c, of_Q = torch.autograd.grad(solution.x.square().sum(), leaves)
    assert of_c.isfinite().all() and of_Q.coalesce().values().isfinite().all()
