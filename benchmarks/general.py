"""LALM and LADMM with default options in float64, against cvxpylayers and CVXPY."""

import warnings

import cvxpy as cp
import scipy.sparse
import torch

from torchpd import LADMM, LALM, operators, terms

from .harness import cheapest, milliseconds, print_table, race, with_threads
from .scoreboard import record

TARGET = 1e-5  # relative error; Clarabel's own is about 1e-6 on cones
TOLERANCES = [10.0**-power for power in range(4, 12)]


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def as_layer(problem, parameter, x, data):
    """Forward and backward: by SCS at a tolerance, and for None by Moreau at its defaults."""
    from cvxpylayers.torch import CvxpyLayer

    scs, moreau = (CvxpyLayer(problem, [parameter], [x], solver=s) for s in ("DIFFCP", "MOREAU"))
    return lambda tol: (scs(data, solver_args={"eps": tol}) if tol else moreau(data))[0]


def by_clarabel(problem, x):
    def solve(tol):
        problem.solve(cp.CLARABEL, **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol))
        return torch.tensor(x.value)

    return solve


def entropy(n=20, batch=32):
    A = torch.cat([torch.ones(1, n).double(), normal(4, n)])
    b = (normal(batch, n).softmax(-1) @ A.T).requires_grad_()
    x, given = cp.Variable(n), cp.Parameter(len(A))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [A.numpy() @ x == given])
    return lambda: LALM()(g=terms.NegativeEntropy(), A=A, b=b), as_layer(problem, given, x, b)


def correlation(n=8, batch=32):
    noise = normal(batch, n, n)
    target = ((noise + noise.mT) / 2).requires_grad_()
    X, given = cp.Variable((n, n), PSD=True), cp.Parameter((n, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - given)), [cp.diag(X) == 1])
    eye = torch.eye(n, dtype=torch.float64)

    def ours():
        distance, diagonal = terms.SquaredDistance(target), operators.Mask(eye)
        return LALM()(distance, terms.Semidefinite(), diagonal, eye)

    return ours, as_layer(problem, given, X, target)


def lasso(m=300, n=1500):
    A = normal(m, n) / m**0.5
    b = A[:, :30] @ normal(30) + 0.05 * normal(m)
    weight, x = 0.1 * (b @ A).abs().max().item(), cp.Variable(n)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A.numpy() @ x - b.numpy()) / 2 + weight * cp.norm1(x))
    )
    parts = terms.L1(weight), terms.LeastSquares(A, b)
    return lambda: LADMM()(*parts, B=-1.0, C=1.0)[0], by_clarabel(problem, x)


def trend(n=2000, weight=50.0):
    series = 0.02 * normal(n // 100).repeat_interleave(100).cumsum(0) + 0.2 * normal(n)
    D, x = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n)).tocoo(), cp.Variable(n)
    objective = cp.sum_squares(x - series.numpy()) / 2 + weight * cp.norm1(D @ x)
    places = torch.stack([torch.tensor(D.row), torch.tensor(D.col)])
    C = torch.sparse_coo_tensor(places, D.data, D.shape, check_invariants=True)
    parts = terms.L1(weight), terms.SquaredDistance(series)
    return lambda: LADMM()(*parts, B=-1.0, C=C)[1], by_clarabel(
        cp.Problem(cp.Minimize(objective)), x
    )


WORKLOADS = {
    "entropy under equalities, n=20, batch 32, with backward": (entropy, "cvxpylayers"),
    "nearest 8×8 correlation matrix, batch 32, with backward": (correlation, "cvxpylayers"),
    "lasso, 300×1500": (lasso, "CVXPY with Clarabel"),
    "l1 trend filter, n=2000": (trend, "CVXPY with Clarabel"),
}


def with_backward(solve):
    def run():
        if (x := solve()).requires_grad:
            x.square().sum().backward()

    return run


def row(name, workload, peer_name, device):
    torch.manual_seed(0)
    ours, peer = workload()
    found = ours().detach()

    def error(tol):
        return (peer(tol).detach() - found).norm() / found.norm()

    tol = cheapest(TOLERANCES, error, TARGET)
    if tol is None:
        return [name, "", peer_name, "disagrees", ""]
    runs = {"ours": with_backward(ours), "peer": with_backward(lambda: peer(tol))}
    if peer_name == "cvxpylayers" and error(None) <= TARGET:
        runs["Moreau"] = with_backward(lambda: peer(None))
    runs["ours"]()  # which may compile a kernel, and so use up the time of the race
    counts = {1, torch.get_num_threads()}
    times = race(
        {(k, n): with_threads(n, run) for k, run in runs.items() for n in counts}, device, 5, 3
    )
    own, other, *moreau = (min(times[key, n] for n in counts) for key in runs)
    if moreau and moreau[0] < other:
        peer_name, other = "Moreau", moreau[0]
    ratio = record("Minimize, LALM and LADMM", name, peer_name, other / own)
    return [name, milliseconds(own), peer_name, milliseconds(other), ratio]


def general_table(device):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        rows = (row(name, *workload, device) for name, workload in WORKLOADS.items())
        print_table("General layers", ["workload", "torchpd", "peer", "its time", "ratio"], rows)
