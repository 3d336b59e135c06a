"""One problem stated in several ways: each statement's time over that of the best one."""

import functools

import torch

from torchpd import LADMM, LALM, QP, Minimize, terms
from torchpd.operators import Dense, Sparse

from .general import normal
from .harness import milliseconds, print_table, race
from .regularizers import tv_rows

AGREEMENT = {torch.float64: 1e-6, torch.float32: 1e-3}  # relative
qp, lalm, ladmm, minimize = QP(), LALM(), LADMM(), Minimize()


def capped_simplex(n=300, batch=16, total=30.0):
    point, eye = normal(batch, n), torch.eye(n, dtype=torch.float64)
    ones, b = torch.ones_like(eye[:1]), eye.new_full((1,), total)
    each = 1 + normal(batch, 1, n).abs()

    def statements(A):
        parts = terms.SquaredDistance(point), terms.Box(0.0, 1.0)
        return {
            "QP": lambda: qp(eye, -point, A=A, b=b, lower=0.0, upper=1.0),
            "LALM": lambda: lalm(*parts, A, b),
            "Minimize": lambda: minimize(parts[0] + parts[1] + terms.Equal(b) @ Dense(A)),
        }

    yield f"capped simplex, n={n}, batch {batch}", statements(ones)
    yield "the same with a row per sample", statements(each)


def control(states=8, inputs=3, horizon=20, batch=4):
    eye = functools.partial(torch.eye, dtype=torch.float64)
    F, B = 0.98 * torch.linalg.qr(normal(states, states))[0].contiguous(), normal(states, inputs)
    earlier = torch.diag(torch.ones(horizon - 1, dtype=torch.float64), -1)
    of_states = eye(horizon * states) - torch.kron(earlier, F)
    A = torch.cat([of_states, -torch.kron(eye(horizon), B)], -1)
    b = torch.nn.functional.pad(3 * normal(batch, states) @ F.T, (0, len(A) - states))
    is_input = torch.arange(A.shape[1]) >= len(A)
    Q, c = torch.diag(torch.where(is_input, 0.1, 1.0)).double(), A.new_zeros(A.shape[1])
    limit = torch.where(is_input, 0.5, torch.inf).double()
    parts, sparse = (terms.Quadratic(Q), terms.Box(-limit, limit)), A.to_sparse()

    def statements(A):
        return {
            "QP": lambda: qp(Q, c, A=A, b=b, lower=-limit, upper=limit),
            "LALM": lambda: lalm(*parts, A, b),
            "Minimize": lambda: minimize(parts[0] + parts[1] + terms.Equal(b) @ Dense(A)),
        }

    start = lalm.solve(*parts, A, b)
    others = {
        "LALM, sparse A": lambda: lalm(*parts, sparse, b),
        "LALM, warm start": lambda: lalm.solve(*parts, A, b, warm_start=start).x,
    }
    yield f"MPC, horizon {horizon}, batch {batch}", statements(A) | others
    yield "the same with dynamics per sample", statements(A * (1 + 0.01 * normal(batch, *A.shape)))


def trend_filter(n, weight=5.0):
    series = 0.1 * normal(10).repeat_interleave(20).cumsum(0)[:n] + 0.2 * normal(n)
    D = torch.eye(n, dtype=torch.float64).diff(n=2, dim=0)
    parts, sparse = (terms.L1(weight), terms.SquaredDistance(series)), D.to_sparse()
    start = ladmm.solve(*parts, B=-1.0, C=sparse)
    statements = {
        "LADMM, sparse C": lambda: ladmm(*parts, B=-1.0, C=sparse)[1],
        "LADMM, dense C": lambda: ladmm(*parts, B=-1.0, C=D)[1],
        "LADMM, warm start": lambda: ladmm.solve(*parts, B=-1.0, C=sparse, warm_start=start).x[1],
        "Minimize": lambda: minimize(parts[0] @ Sparse(sparse) + parts[1]),
    }
    yield f"l1 trend filter, n={n}", statements


PROBLEMS = [capped_simplex, control, *(functools.partial(trend_filter, n) for n in (200, 199))]


def rows(device):
    for problem in (*PROBLEMS, lambda: tv_rows(device).items()):
        torch.manual_seed(0)
        for name, statements in problem():
            first, *others = (run() for run in statements.values())
            margin = AGREEMENT[first.dtype] * first.norm()
            assert all((x - first).norm() <= margin for x in others), name
            times = race(statements, device, rounds=31)
            for statement, time in times.items():
                yield [name, statement, milliseconds(time), f"{time / min(times.values()):.2f}"]


def statements_table(device):
    header = ["problem", "statement", "time", "over the best"]
    print_table("One problem, stated in several ways", header, rows(device))
