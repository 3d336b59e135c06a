import math

import numpy as np
import pytest
import torch
from cases import both_modes
from hypothesis import given
from hypothesis import strategies as st
from public_data import MAROS_MESZAROS_COUNTS, MarosMeszaros, maros_meszaros_optima
from references import array, assert_gradients_match_differences, close, qp_solution, rand, randn

import torchpd
from examples.sample_data import random_qp
from torchpd import QP, Status
from torchpd._base import host


def tensors(dtype=torch.float64, **values):
    return {name: torch.tensor(value, dtype=dtype) for name, value in values.items()}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("index", range(MAROS_MESZAROS_COUNTS["maros_meszaros"]))
def test_maros_meszaros(data, index, backend):
    folder = data / "maros_meszaros"
    problem = MarosMeszaros(folder, list(maros_meszaros_optima(folder))[index])
    assert max(problem.errors(array(QP(backend=backend)(**problem.arguments())))) <= 1


def test_the_mpc_problems_as_one_batch(data):
    files = [np.load(path) for path in sorted((data / "mpc").glob("*.npz"))]
    Q, G = (torch.tensor(files[0][key]) for key in "PG")
    c, h = (torch.tensor(np.stack([file[key] for file in files])) for key in "qh")
    for x, cost, bound in zip(QP()(Q, c, G=G, h=h), c, h, strict=True):
        close(x, qp_solution(Q, cost, G=G, h=bound.where(G.any(1), 1))[0], 1e-5, 1e-6)


@both_modes
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ({"Q": [[1]], "c": [1], "G": [[0]], "h": [0], "A": [[0]], "b": [0]}, [-1]),
        ({"Q": [[0, 0], [0, 0]], "c": [1, 2], "A": [[1, 1]], "b": [1], "lower": 0}, [1, 0]),
        ({"Q": [[1, 0], [0, 1]], "c": [0, 0], "A": [[1, 1]], "b": [1]}, [0.5, 0.5]),
        ({"Q": [[2, 0], [0, 4]], "c": [2, -4]}, [-1, 1]),
        ({"Q": [[2, 2], [-2, 4]], "c": [2, -4]}, [-1, 1]),
        ({"Q": [[1]], "c": [[1], [1e6]], "lower": -2e6}, [[-1], [-1e6]]),
        ({"Q": [[1, 0], [0, 1]], "c": [1, 1], "G": [[-1, -2], [-2, -1]], "h": [0, 0]}, [0, 0]),
        ({"Q": [[1, 0], [0, 1]], "c": [0, 0], "G": [[0, 0]], "h": [-1e-17]}, [0, 0]),
        ({"Q": [[0, 0], [0, 0]], "c": [0, 0], "A": [[1, 1], [1, -1]], "b": [3, 1]}, [2, 1]),
        ({"Q": [[1]], "c": [1], "G": [[1]], "h": [math.inf], "lower": [2], "upper": [2]}, [2]),
        ({"Q": [[1, 0], [0, -1e-7]], "c": [1, 1], "lower": -5}, [-1, -5]),
    ],
)
def test_small_inputs(problem, expected, dtype, backward):
    tol = 1e-7 if dtype == torch.float64 else 1e-4
    close(QP(backward=backward)(**tensors(dtype, **problem)), expected, tol, tol)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("shared", [True, False])
def test_solutions_and_duals_match_clarabel(shared, backend):
    problem = random_qp(20, 6, shared) | {"lower": -2 - rand(20), "upper": 2 + rand(6, 20)}
    solution = QP(backend=backend).solve(**problem)
    one = {k: v[4] if v.ndim > (2 if k in "QAG" else 1) else v for k, v in problem.items()}
    for found, expected in zip(solution, qp_solution(**one), strict=False):
        close(found[4], expected, 1e-7)


def test_partly_shared_batches_broadcast():
    problem = random_qp(6, 6, shared=False)
    Q, c, G = problem["Q"][:2, None], problem["c"][:3], problem["G"][0]
    found = QP()(Q, c, G=G, h=0.1)
    assert found.shape == (2, 3, 6)
    close(found[1, 2], QP()(Q[1, 0], c[2], G=G, h=0.1), 1e-9)
    assert_gradients_match_differences(lambda Q, c, G: QP()(Q, c, G=G, h=0.1), (Q, c, G))


@pytest.mark.parametrize(
    "options",
    [{}, {"backend": "torch"}, {"backward": "unrolled"}, {"tol": 0, "max_iter": 400}],
    ids=str,
)
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow(keep_every=3)
def test_gradients_of_x_and_duals(shared, options):
    problem = random_qp(5, 3, shared) | {"lower": -2.5 - rand(5), "upper": 2.5 + rand(3, 5)}
    problem["c"] = 5 * problem["c"]

    def solve(*inputs):
        return tuple(
            QP(**{"tol": 1e-12} | options).solve(**dict(zip(problem, inputs, strict=True)))[:2]
        )

    assert_gradients_match_differences(solve, problem.values(), rtol=1e-3)


@pytest.mark.parametrize("rows", [4, 60])
def test_gradients_of_a_linear_program(rows):
    inputs = randn(3), randn(rows, 3), 0.5 + rand(rows)
    zero = torch.zeros(3, 3).double()
    assert_gradients_match_differences(
        lambda c, G, h: tuple(QP().solve(zero, c, G=G, h=h, lower=-1, upper=1)[:2]), inputs
    )


def test_a_shared_matrix_sums_its_gradient():
    Q, c = tensors(Q=[[1]], c=[[1], [2]]).values()
    QP()(Q.requires_grad_(), c).sum().backward()
    close(Q.grad, 3, 1e-12)


@pytest.mark.parametrize("names", ["Gh", "Ab"])
def test_duplicated_rows_share_the_single_rows_gradient(names):
    def gradients(copies):
        rows = [t.requires_grad_() for t in tensors(G=[[1, 2]] * copies, h=[-1] * copies).values()]
        x = QP()(**tensors(Q=[[1, 0], [0, 2]], c=[-1, -1]), **dict(zip(names, rows, strict=True)))
        return [grad.sum(0) for grad in torch.autograd.grad(x[0] + 3 * x[1], rows)]

    for several, single in zip(gradients(3), gradients(1), strict=True):
        close(several, single, 1e-7)


@both_modes
def test_infeasible_and_unbounded_problems_leave_the_batch_alone(backward):
    def solve(count):
        Q, G = (
            t.requires_grad_() for t in tensors(Q=[[1, 0], [0, 0]], G=[[1, 1], [-1, -1]]).values()
        )
        c, h = tensors(
            c=[[1, -1], [1, -1], [0, 1], [1, -1]], h=[[1, 0], [1, -2], [1, math.inf], [1, 0]]
        ).values()
        upper = torch.tensor([[9.0], [9.0], [9.0], [-math.inf]]).double()
        solution = QP(backward=backward, on_failure="ignore").solve(
            Q, c[:count], G=G, h=h[:count], upper=upper[:count]
        )
        return solution, torch.autograd.grad(solution.x.square().sum(), (Q, G))

    (mixed, grads), (alone, expected) = solve(4), solve(1)
    assert mixed.status.tolist() == [
        Status.SOLVED,
        Status.INFEASIBLE,
        Status.UNBOUNDED,
        Status.INFEASIBLE,
    ]
    assert mixed.x.isfinite().all() and mixed.dual.isfinite().all()
    for found, wanted in zip((mixed.x[:1], *grads), (alone.x, *expected), strict=True):
        close(found, wanted, 1e-7)


@given(seed=st.integers(0, 2**16), n=st.integers(2, 15), scale=st.sampled_from([1e-4, 1, 1e5]))
def test_certificates_on_random_problems(seed, n, scale):
    torch.manual_seed(seed)
    root, G, c, ray = randn(n, n - 1), randn(n + 3, n), scale * randn(n), randn(n)
    weights, h = rand(n + 3), scale * rand(n + 3)
    layer = QP(on_failure="ignore")
    rows, bounds = (
        torch.cat([G, -(weights @ G)[None]]),
        torch.cat([h, -(weights @ h + 0.01 * scale)[None]]),
    )
    assert (
        layer.solve(root @ root.T + torch.eye(n), c, G=rows, h=bounds).status == Status.INFEASIBLE
    )
    root = root - ray.outer(ray @ root) / (ray @ ray)
    G, c = -G * (G @ ray).sign()[:, None], -c * (c @ ray).sign()
    assert layer.solve(root @ root.T, c, G=G, h=h).status == Status.UNBOUNDED


@given(
    seed=st.integers(0, 2**16),
    n=st.integers(1, 12),
    rank=st.integers(0, 12),
    rows=st.integers(0, 40),
    spread=st.floats(0, 2),
)
def test_solved_means_small_kkt_residuals(seed, n, rank, rows, spread):
    """On singular, degenerate and badly scaled problems."""
    torch.manual_seed(seed)
    units, inside = 10 ** (spread * randn(n).clamp(-1.5, 1.5)), randn(n)
    root, G = randn(n, rank), randn(rows, n) * 10 ** (spread * randn(rows, 1))
    Q, c, h = root @ root.T, randn(n), G @ inside + G.norm(dim=1) * randn(rows).relu()
    solution = QP().solve(
        Q * units * units[:, None], c * units, G=G * units, h=h, lower=-9 / units, upper=9 / units
    )
    x, (row, bound) = solution.x * units, solution.dual.split([rows, n])
    slack, bound = (h - G @ x) / G.norm(dim=1), bound / units
    assert (slack >= -1e-6).all() and (row <= 0).all() and (x.abs() <= 9 + 1e-6).all()
    close(Q @ x + c - G.T @ row - bound, 0, 1e-5)
    close(row @ (h - G @ x) + bound.abs() @ (9 + bound.sign() * x), 0, 1e-5)


@both_modes
def test_an_indefinite_matrix_is_refused(backward):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        QP(backward=backward)(**tensors(Q=[[1, 0], [0, -0.01]], c=[0, 0], lower=-1, upper=1))
    with pytest.raises(ValueError, match="not positive semidefinite"):
        QP(backward=backward)(**tensors(Q=[[-1]], c=[0], lower=-1, upper=1))


def test_float32_with_a_matrix_that_rounding_made_indefinite():
    root, c = torch.randn(30, 10), torch.randn(30)
    assert torch.linalg.eigvalsh((root @ root.T).double())[0] < 0
    exact = qp_solution(
        root.double() @ root.double().T, c, lower=-torch.ones(30), upper=torch.ones(30)
    )
    close(QP()(root @ root.T, c, lower=-1, upper=1), exact[0], 1e-3)


def test_a_device_without_float64(monkeypatch):
    problem = random_qp(20, 16)
    c = problem["c"].requires_grad_()
    expected = QP()(**problem)
    wanted = torch.autograd.grad(expected.sum(), c)[0]
    monkeypatch.setattr(host, "_NARROW_DEVICES", (c.device.type,))
    found = QP()(**{name: value.float() for name, value in problem.items()})
    close(found, expected, 2e-3)
    close(torch.autograd.grad(found.sum(), c)[0], wanted, 2e-2)


def test_a_solution_without_a_derivative_is_reported():
    c = torch.zeros(2).double().requires_grad_()
    x = QP()(torch.diag(torch.tensor([1.0, 0.0])).double(), c)
    with pytest.warns(torchpd.ConvergenceWarning, match="QP backward"):
        x.sum().backward()
    close(c.grad, [-1, 0], 1e-3)


def test_a_problem_beyond_memory_is_refused_with_its_size():
    huge, c = torch.ones(()).half().expand(300_000, 300_000), torch.ones(300_000)
    for solve in (
        lambda: QP()(huge, c),
        lambda: torchpd.ElasticNetSVM(0.1, 0.1)(huge, c),
        lambda: torchpd.LALM()(f=torchpd.terms.Quadratic(huge, c)),
    ):
        with pytest.raises(MemoryError, match=r"need about [\d,.]+ GiB"):
            solve()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
def test_a_warm_start_changes_neither_results_nor_gradients(batch, dtype):
    problem = {name: value[0] for name, value in random_qp(6, 1, shared=False).items()}
    problem |= {
        "c": 3 * randn((*batch, 6)),
        "G": problem["G"].expand(*batch, 6, 6),
        "upper": 2 + rand(6),
    }
    leaves = {name: value.to(dtype).clone().requires_grad_() for name, value in problem.items()}
    results = []
    for start in (None, torch.zeros(*batch, 6)):
        solution = QP().solve(**leaves, lower=-2.3, warm_start=start)
        loss = solution.x.sin().sum() + solution.dual.square().sum()
        results.append((*solution[:3], *torch.autograd.grad(loss, [*leaves.values()])))
    for cold, warm in zip(*results, strict=True):
        assert cold.dtype == warm.dtype and cold.shape == warm.shape
        close(cold, warm, *[1e-8 if dtype == torch.float64 else 1e-4] * 2)


def test_calls_that_look_alike_share_no_values():
    Q, c = torch.eye(2), torch.tensor([3.0, -3.0])
    with torch.inference_mode():
        close(QP()(Q, c, lower=-1), [-1, 3], 1e-6)
    for lower in (-1, -2.0, torch.tensor(-0.5), torch.tensor(0.5)):
        leaf = c.clone().requires_grad_()
        solution = QP().solve(Q, leaf, lower=lower)
        close(solution.x, [float(lower), 3], 1e-6)
        close(torch.autograd.grad(solution.objective, leaf)[0], solution.x, 1e-6)
    with pytest.raises(TypeError, match="lower"):
        QP()(Q, c, lower=True)


def test_an_unrolled_x_follows_its_bound_once():
    """The last iterate may lie just outside its bound, and is then moved onto it."""
    problem = random_qp(5, 16)
    upper = QP()(**problem) + (torch.arange(5) > 0) - 0.01
    grads = [
        torch.autograd.grad(
            QP(**options)(**problem, upper=upper.requires_grad_())[:, 0].sum(), upper
        )
        for options in ({}, {"backward": "unrolled"})
    ]
    close(grads[1][0], grads[0][0], 1e-3)
    assert (grads[0][0][:, 0] > 0.99).any()
