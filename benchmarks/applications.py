"""QPs and SVMs that applications bring: tiny, sparse or full of bounds. Matrices come dense."""

import functools
import itertools
import warnings

import cvxpy as cp
import scipy.sparse
import sklearn.datasets
import torch

import torchpd
from examples.sample_data import random_qp, svm_data
from examples.structured import assignment_rules, grid_flow, mpc, sudoku_rules

from .harness import (
    extra_peak_megabytes,
    in_new_process,
    milliseconds,
    print_table,
    race,
    with_threads,
)
from .qp import PEERS, TOLERANCES, clarabel, loosest_tolerance, our_layer, reference_qp
from .scoreboard import record


def _eye(size):
    return torch.eye(size, dtype=torch.float64)


def _normal(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def shortest_path(size=20, batch=16, ridge=0.1):
    A, b = grid_flow(size)
    c = 0.1 + _normal(batch, A.shape[1]).abs()
    return {"Q": ridge * _eye(A.shape[1]), "c": c, "A": A, "b": b, "lower": 0.0, "upper": 1.0}


def projection(A, b, batch, ridge=1.0):
    size = A.shape[1]
    return {"Q": ridge * _eye(size), "c": -_normal(batch, size), "A": A, "b": b, "lower": 0.0}


def simplex(size=1000, batch=32):
    ones = torch.ones(1, size, dtype=torch.float64)
    return projection(ones, ones[:, 0], batch)


def isotonic(size=500, batch=16):
    G, trend = _eye(size)[:-1] - _eye(size)[1:], torch.linspace(0, 3, size, dtype=torch.float64)
    return {"Q": _eye(size), "c": -trend - _normal(batch, size), "G": G, "h": 0 * trend[1:]}


TINY = {
    "random, n=5, batch 1": lambda: random_qp(5, 1),
    "random, n=50, batch 1": lambda: random_qp(50, 1),
    "random, n=10, batch 32": lambda: random_qp(10, 32),
    "random, n=5, batch 256, per-sample": lambda: random_qp(5, 256, shared=False),
}
SPARSE = {
    "MPC, horizon 50, batch 16": mpc,
    "MPC, horizon 50, batch 1": lambda: mpc(batch=1),
    "shortest path, 20×20, Q = 0.1·I, batch 16": shortest_path,
    "shortest path, 20×20, Q = 0, batch 16": lambda: shortest_path(ridge=0.0),
    "simplex, n=1000, batch 32": simplex,
    "doubly stochastic, 20×20, batch 16": lambda: projection(*assignment_rules(20), 16),
    "isotonic, n=500, batch 16": isotonic,
    "Sudoku, 9×9, batch 4": lambda: projection(*sudoku_rules(3), 4, ridge=0.1),
}


def as_cone(data):
    """The matrix of all rows and bounds, its number of equalities, and its right-hand sides."""
    size, count = data["Q"].shape[-1], len(data["c"])
    blocks = [(data[m], data[v]) for m, v in ("Ab", "Gh") if m in data]
    for name, sign in (("lower", -1), ("upper", 1)):
        if name in data:
            blocks.append((sign * _eye(size), sign * torch.as_tensor(data[name]).double()))
    bounds = [vector.expand(count, len(matrix)) for matrix, vector in blocks]
    return torch.cat([m for m, _ in blocks]), len(data.get("A", ())), torch.cat(bounds, 1)


def sparse_moreau(data, tol):
    """Set up once, with the true patterns."""
    import moreau
    from moreau.torch import Solver

    matrix, equalities, bounds = as_cone(data)
    P, K = data["Q"].to_sparse_csr(), matrix.to_sparse_csr()
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    settings = moreau.Settings(
        solver="ipm", device="cpu", batch_size=len(bounds), ipm_settings=accuracy
    )
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=len(matrix) - equalities)
    patterns = (part for m in (P, K) for part in (m.crow_indices(), m.col_indices()))
    layer = Solver(len(P), len(K), *patterns, cones, settings)
    return lambda: layer.solve(P.values(), K.values(), data["c"], bounds).x


def confirmed_solution(data):
    """Ours, after Clarabel has found nothing better for the first problem."""
    found, (matrix, equalities, bounds) = torchpd.QP(tol=1e-11)(**data), as_cone(data)
    x = cp.Variable(matrix.shape[1])
    Q, K = (scipy.sparse.csr_matrix(m.numpy()) for m in (data["Q"], matrix))
    slack = bounds[0].numpy() - K @ x
    cost = cp.Minimize(cp.quad_form(x, cp.psd_wrap(Q)) / 2 + data["c"][0].numpy() @ x)
    problem = cp.Problem(cost, [slack[:equalities] == 0, slack[equalities:] >= 0])
    torch.testing.assert_close(clarabel(problem, x), found[0], atol=1e-5, rtol=0)
    return found


def contest(layer, label, builders, data, leaves, reference, rounds=15):
    """Each at its loosest sufficient tolerance, or else its tightest, and its best threads."""
    runners, remarks = {}, {}
    for name, build in builders.items():
        tol = loosest_tolerance(build, data, reference, TOLERANCES)[0]
        forward = build(data, tol or TOLERANCES[-1])
        remarks[name] = "" if tol else " (inaccurate)"

        def run(forward=forward):
            x = forward()
            return leaves and torch.autograd.grad(x.square().sum(), leaves)

        runners[name, 0], runners[name, 1] = run, with_threads(1, run)
    times = race(runners, torch.device("cpu"), rounds, budget=2)
    ours, *peers = (min(times[name, 0], times[name, 1]) for name in builders)
    fastest = list(builders)[1 + peers.index(min(peers))]
    cells = (
        milliseconds(ours) + remarks["torchpd"],
        fastest,
        milliseconds(min(peers)) + remarks[fastest],
    )
    return [label, *cells, record(layer, label, fastest, min(peers) / ours)]


def qp_rows():
    peers = {name: PEERS[name] for name in ("Moreau, active set", "proxsuite")}
    for label, make in TINY.items():
        data = {name: value.requires_grad_() for name, value in make().items()}
        builders, reference = {"torchpd": our_layer} | peers, reference_qp(data)
        yield contest("QP", label, builders, data, list(data.values()), reference, rounds=200)
    for label, make in SPARSE.items():
        reference = confirmed_solution(data := make())
        builders = {"torchpd": our_layer, "Moreau, interior point": sparse_moreau}
        yield contest("QP", label, builders, data, [data["c"].requires_grad_()], reference)


def svm_reference(features, labels, l1, l2):
    x = cp.Variable(features.shape[1])
    hinge = cp.sum(cp.pos(1 - (features * labels[:, None]).numpy() @ x)) / len(labels)
    penalties = l2 / 2 * cp.sum_squares(x) + (l1 * cp.norm1(x) if l1 else 0)
    return cp.Problem(cp.Minimize(hinge + penalties)), x


def our_svm(l1, l2):
    return lambda data, tol: functools.partial(torchpd.ElasticNetSVM(l1, l2, tol=tol), **data)


def qpth_dual(data, tol, l2=1.0):
    from qpth.qp import QPFunction

    layer, count = QPFunction(eps=tol, verbose=-1, check_Q_spd=False), data["labels"].shape[-1]
    G, ones, none = torch.cat([-_eye(count), _eye(count)]), _eye(count).sum(0), _eye(0).sum(0)

    def run():
        signed = data["features"] * data["labels"].unsqueeze(-1)
        dual = layer(
            signed @ signed.mT / l2, -ones, G, torch.cat([0 * ones, ones / count]), none, none
        )
        return (dual.unsqueeze(-2) @ signed).squeeze(-2) / l2

    return run


def svm_rows():
    features, labels = svm_data(25, 1600, (40,))
    data = {"features": features, "labels": labels}
    reference = our_svm(0, 1.0)(data, 1e-11)()
    confirmed = clarabel(*svm_reference(features[0], labels[0], 0, 1.0))
    torch.testing.assert_close(confirmed, reference[0], atol=1e-7, rtol=0)
    builders = {"torchpd": our_svm(0, 1.0), "qpth on the dual": qpth_dual}
    label = "SVM head, 25×1600, l1 = 0, batch 40"
    yield contest("ElasticNetSVM", label, builders, data, [features.requires_grad_()], reference)
    features, classes = map(torch.tensor, sklearn.datasets.load_breast_cancer(return_X_y=True))
    data = {"features": features, "labels": 2.0 * classes.double() - 1}

    def cvxpy(data, tol):
        problem, x = svm_reference(*data.values(), 0.01, 0.01)
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        return lambda: problem.solve(cp.CLARABEL, **accuracy) and torch.tensor(x.value)

    builders = {"torchpd": our_svm(0.01, 0.01), "CVXPY with Clarabel": cvxpy}
    reference = clarabel(*svm_reference(*data.values(), 0.01, 0.01))
    label = "SVM, raw breast-cancer data, forward"
    yield contest("ElasticNetSVM", label, builders, data, [], reference)


def applications_table(device):
    header = ["workload", "torchpd", "fastest peer", "its time", "ratio"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        print_table("QP and SVM applications", header, itertools.chain(qp_rows(), svm_rows()))


def as_sparse(data):
    return {name: value.to_sparse() if name in "QAG" else value for name, value in data.items()}


IMPORT = "from benchmarks.applications import *; "
GROWING = {
    "MPC, horizon 50, batch 16": "mpc()",
    "MPC, horizon 500, batch 16": "mpc(500)",
    "MPC, horizon 50, batch 160": "mpc(batch=160)",
    "shortest path, 20×20, batch 16": "shortest_path()",
    "shortest path, 63×63, batch 16": "shortest_path(63)",
}


def training_step(data):
    return lambda: (
        torchpd.QP()(**data | {"c": data["c"].requires_grad_()}).square().sum().backward()
    )


def print_peak(data):
    training_step(as_sparse(mpc(2)))()  # loads the kernels
    print(extra_peak_megabytes(training_step(data), torch.device("cpu")))


def growth_rows():
    for label, call in GROWING.items():
        data = as_sparse(eval(call))
        seconds = race({0: training_step(data)}, torch.device("cpu"), rounds=5)[0]
        peak = in_new_process(f"{IMPORT}print_peak(as_sparse({call}))")
        yield [label, milliseconds(seconds), f"{peak:,.0f} MB"]


def growth_tables(device):
    header = ["sparse tensors", "forward and backward", "extra peak memory"]
    print_table("Sparse QP sizes", header, growth_rows())
