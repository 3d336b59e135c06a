"""Small degenerate problems for LALM and LADMM, against Clarabel and one-sided differences.

A problem is drawn in small integers, which Clarabel solves reliably. The layer gets it in other
units, and with a huge cost in the place of a variable that Clarabel sees fixed.
"""

import warnings
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse
import torch

import torchpd
from torchpd import Status, terms

MAX_ITER = 200
TERMS = ("none", "box", "box", "nonnegative", "simplex", "l1", "hinge", "elastic")
UNITS = (1e-8, 1e-4, 1e3, 1e8, 1e12)
TILT, JUMP = 1e-5, 1e-2  # x is not unique if so small a change of cost moves it so far
STEP = 2e-3  # of the differences; at a tie, Clarabel's x is good to about 1e-6 only
RUNAWAY = 1e9  # Clarabel calls some unbounded problems solved, with an x beyond this
STATUSES = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}


class Problem(NamedTuple):
    """min ½‖Rx‖² + cᵀx + term(x[:count]) subject to Ax = b. LADMM's y is x[:count]."""

    layer: str
    term: str
    count: int
    R: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray
    forbidden: np.ndarray


def draw(rng):
    layer, term = rng.choice(["LALM", "LADMM"]), rng.choice(TERMS)
    count, rows = rng.integers(1, 6), rng.integers(1, 4)
    first = count if layer == "LADMM" else 0
    size = count + (rng.integers(1, 4) if first else 0)
    R = rng.integers(-1, 2, (rng.integers(0, 3), size))
    R = np.vstack([R, np.eye(size)]) if rng.random() < 0.5 else R.astype(float)
    c = rng.integers(-2, 3, size).astype(float)
    R[:, :first] = c[:first] = 0
    A = rng.integers(-1, 3, (rows, size)).astype(float)
    if rng.random() < 0.4:
        A = np.vstack([A, rng.integers(0, 2, rows) @ A])
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    if term == "box":
        lower[:count] = rng.integers(-1, 1, count)
        upper[:count] = lower[:count] + rng.choice([0, 1, 1, 2, np.inf], count)
    elif term in ("nonnegative", "simplex"):
        lower[:count] = 0
    point = rng.integers(-1, 3, size).clip(lower, upper)
    if term == "simplex":
        point[:count] = rng.multinomial(2, np.ones(count) / count) / 2
    b, forbidden = A @ point, (point == lower) & (rng.random(size) < 0.3)
    if rng.random() < 0.1:
        b, forbidden = b + rng.integers(-1, 2, len(b)), forbidden & False
    weight = np.zeros(size)
    if term in ("l1", "hinge", "elastic"):
        weight[:count] = rng.integers(0, 3, count)
    return Problem(layer, term, count, R, c, A, b, lower, upper, weight, forbidden & (not first))


def hessian(p):
    return p.R.T @ p.R + np.diag((np.arange(len(p.c)) < p.count) * (p.term == "elastic"))


def objective(p, x):
    kinked = x.clip(0) if p.term == "hinge" else abs(x)
    return x @ hessian(p) @ x / 2 + p.c @ x + p.weight @ kinked


def reference(p):
    """Clarabel's status (None if it has none) and x. A second variable bounds each |x|."""
    size, identity = len(p.c), np.eye(len(p.c))
    upper = np.where(p.forbidden, p.lower, p.upper)
    fixed = p.lower == upper
    equal = [(p.A, p.b), (identity[fixed], upper[fixed])]
    if p.term == "simplex":
        equal.append((identity[: p.count].sum(0, keepdims=True), [1.0]))
    below, above = np.isfinite(p.lower) & ~fixed, np.isfinite(upper) & ~fixed
    rows = [*equal, (-identity[below], -p.lower[below]), (identity[above], upper[above])]
    kinked = identity[p.weight > 0]
    plain, slack = np.vstack([matrix for matrix, _ in rows]), -np.eye(len(kinked))
    matrix = np.block(
        [
            [plain, np.zeros((len(plain), len(kinked)))],
            [kinked, slack],
            [-kinked * (p.term != "hinge"), slack],
        ]
    )
    equalities = sum(len(side) for _, side in equal)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(np.pad(hessian(p), (0, len(kinked))))),
        np.concatenate([p.c, kinked @ p.weight]),
        scipy.sparse.csc_matrix(matrix),
        np.concatenate([*(side for _, side in rows), np.zeros(2 * len(kinked))]),
        [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(matrix) - equalities)],
        settings,
    ).solve()
    x, status = np.array(solution.x[:size]), STATUSES.get(str(solution.status))
    return None if status == Status.SOLVED and abs(x).max() > RUNAWAY else status, x


def solve(p, c, b, rng):
    """The layer's status and x, after stating the problem in random units."""
    cost, length = (rng.choice(UNITS) if rng.random() < 0.3 else 1.0 for _ in range(2))
    if not (hessian(p).any() or p.c.any() or p.weight.any()):
        cost = length**2  # a zero objective cannot tell the layer its units
    rows = torch.tensor(rng.choice((1.0, *UNITS), len(b)) ** (rng.random() < 0.3))
    R, A, lower, upper, weight = map(torch.tensor, (p.R, p.A, p.lower, p.upper, p.weight))
    slope, curvature, own = cost / length, cost / length**2, slice(p.count)
    term = {
        "none": lambda: None,
        "box": lambda: terms.Box(length * lower[own], length * upper[own]),
        "nonnegative": terms.NonNegative,
        "simplex": lambda: terms.Simplex(length),
        "l1": lambda: terms.L1(slope * weight[own]),
        "hinge": lambda: terms.Hinge(slope * weight[own]),
        "elastic": lambda: terms.ElasticNet(slope * weight[own], curvature),
    }[p.term]()
    c = slope * (c + torch.tensor(p.forbidden * rng.choice([1e8, 1e12, 1e15])))
    Q, A, b = curvature * R.T @ R, rows[:, None] * A, length * rows * b
    if p.layer == "LALM":
        solution = torchpd.LALM(max_iter=MAX_ITER).solve(terms.Quadratic(Q, c), term, A, b)
        return Status(int(solution.status)), solution.x / length
    rest = slice(p.count, None)
    quadratic = {rng.choice(["g", "h"]): terms.Quadratic(Q[rest, rest], c[rest])}
    layer = torchpd.LADMM(max_iter=MAX_ITER)
    solution = layer.solve(f=term, B=A[:, own], C=A[:, rest], b=b, **quadratic)
    return Status(int(solution.status)), torch.cat(solution.x) / length


def derivative(p, x, name, direction):
    """Of x along a change of c or b, or None unless both one-sided differences agree."""
    sides = []
    for step in (STEP, -STEP):
        status, moved = reference(p._replace(**{name: getattr(p, name) + step * direction}))
        if status != Status.SOLVED:
            return None
        sides.append((moved - x) / step)
    return sum(sides) / 2 if abs(sides[0] - sides[1]).max() < 3e-3 else None


def is_unique(p, x, direction):
    tilted = (reference(p._replace(c=p.c + tilt * direction)) for tilt in (TILT, -TILT))
    return all(status == Status.SOLVED and abs(y - x).max() < JUMP for status, y in tilted)


def check(seed: int) -> str:
    """The outcome of one case. Raises AssertionError if the layer is silently wrong."""
    rng = np.random.default_rng(seed)
    p = draw(rng)
    expected_status, expected = reference(p)
    if expected_status is None:
        return "no reference"
    c, b = (torch.tensor(data, requires_grad=True) for data in (p.c, p.b))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        status, x = solve(p, c, b, rng)
    if status == Status.MAX_ITER:
        return "honest failure"
    if (status, expected_status) == (Status.INFEASIBLE, Status.UNBOUNDED):  # it may be both
        expected_status = reference(p._replace(c=0 * p.c))[0]
        if expected_status is None:
            return "no reference"
    assert status == expected_status, f"{status!r} in the place of {expected_status!r}"
    if status != Status.SOLVED:
        return "agrees"

    found, loss = x.detach().numpy(), rng.normal(size=len(p.c))
    slack = 1e-5 * (1 + abs(expected).clip(max=100).max())
    violations = abs(p.A @ found - p.b), p.lower - found, found - p.upper
    assert max(part.max() for part in violations) <= slack, "x is not feasible"
    excess = objective(p, found) - objective(p, expected)
    assert abs(excess) <= 10 * slack, f"the objective is off by {excess:.1e}"
    unique = all(is_unique(p, expected, rng.normal(size=len(p.c))) for _ in range(2))
    assert not unique or abs(found - expected).max() <= 100 * slack, f"x is {found}, not {expected}"

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gradients = torch.autograd.grad(x @ torch.tensor(loss), (c, b))
    said = [str(w.message) for w in caught if w.category is torchpd.ConvergenceWarning]
    if not unique and any("not unique" in message for message in said):
        return "not unique, warned"
    if said:
        return "honest failure"
    assert unique, "x is not unique, and the backward pass did not warn"
    costed = np.arange(len(p.c)) >= (p.count if p.layer == "LADMM" else 0)
    directions = costed * rng.normal(size=len(p.c)), p.A @ rng.normal(size=len(p.c)) / 3
    outcome = "agrees"
    for name, gradient, direction in zip("cb", gradients, directions, strict=True):
        change = derivative(p, expected, name, direction)
        if change is not None:
            ours, theirs = gradient.numpy() @ direction, loss @ change
            assert abs(ours - theirs) <= 2e-2 * (1 + abs(theirs)), (
                f"the derivative by {name} is {ours:.4g}, not {theirs:.4g}"
            )
            outcome = "agrees, gradient too"
    return outcome
