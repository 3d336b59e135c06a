"""Cone programs with integer data. Clarabel solves them, and torchpd a rescaled copy."""

import warnings

import clarabel
import numpy as np
import scipy.sparse
import torch

import torchpd
from torchpd._qp import Cones, SparseQPData, solve_cone_program
from torchpd._torch.options import checked_options

from . import reference

SCALES = 2.0 ** np.array([-13, -7, 0, 7, 13])
STATUS = {
    "Solved": torchpd.Status.SOLVED,
    "PrimalInfeasible": torchpd.Status.INFEASIBLE,
    "DualInfeasible": torchpd.Status.UNBOUNDED,
}


def points_in(rng, cones, strictly):
    """Integer points, many of them on the boundary or at the tip unless `strictly`."""
    points, some = [], lambda *shape: rng.integers(-2, 3, shape)

    def room():
        return rng.integers(strictly, 3)

    for size in cones.second_order:
        tail = some(size - 1) * rng.integers(2)
        points.append([np.ceil(np.linalg.norm(tail)) + room(), *tail])
    for order in cones.semidefinite:
        root = some(order, rng.integers(order + 1))
        matrix = root @ root.T + room() * np.eye(order)
        points.append((matrix * (2**0.5 + (1 - 2**0.5) * np.eye(order)))[np.tril_indices(order)])
    for _ in range(cones.exponential):
        x, y = some(1)[0], rng.integers(1, 3)
        points.append([x, y, np.ceil(y * np.exp(x / y)) + room()])
    for _ in cones.power:
        z = some(1)[0]
        points.append([abs(z) + room(), abs(z) + room(), z])
    return np.concatenate(points)


def draw(rng):
    def few(values):
        return tuple(rng.choice(values, rng.choice([0, 0, 1, 3])).tolist())

    cones = Cones()
    while not any(cones):
        cones = Cones(few([2, 3, 5]), few([1, 2, 3]), len(few([1])), few([0.1, 0.3, 0.5, 0.8]))
    n, linear = int(rng.choice([1, 2, 3, 5, 9])), int(rng.integers(4))

    def integers(*shape, most=2):
        return rng.integers(-most, most + 1, shape) * (rng.random(shape) < rng.choice([0.4, 1]))

    inside, A = integers(n, most=1), integers(rng.integers(n // 2 + 1), n)
    A = np.vstack([A, 2 * A[:1]]) if rng.random() < 0.3 else A
    slack = np.r_[np.abs(integers(linear)), points_in(rng, cones, rng.random() < 0.7)]
    G, root = integers(len(slack), n), integers(n, rng.integers(n + 1))
    if rng.random() < 0.3 and (size := cones.sizes()[-1:] * 2) == cones.sizes()[-2:]:
        G[-size[0] :] = G[-2 * size[0] : -size[0]]
    Q = [0 * root @ root.T, root @ root.T, np.eye(n), np.eye(n)][rng.integers(4)]
    h = G @ inside + slack + (rng.random() < 0.15) * integers(len(G))
    data = {"Q": Q, "c": integers(n, most=6), "A": A, "b": A @ inside, "G": G, "h": h}
    return {name: value.astype(float) for name, value in data.items()}, cones


def by_clarabel(d, cones):
    kinds = [
        clarabel.ZeroConeT(len(d["b"])),
        clarabel.NonnegativeConeT(len(d["h"]) - sum(cones.sizes())),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *[clarabel.ExponentialConeT()] * cones.exponential,
        *map(clarabel.PowerConeT, cones.power),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    Q, K = (scipy.sparse.csc_matrix(m) for m in (np.triu(d["Q"]), np.vstack([d["A"], d["G"]])))
    found = clarabel.DefaultSolver(Q, d["c"], K, np.r_[d["b"], d["h"]], kinds, settings).solve()
    return STATUS.get(str(found.status)), np.array(found.x), np.array(found.z)


def factors(rng, d, cones):
    """Per argument, what a change of the units of x, the rows and the objective multiplies."""

    def some(size):
        kind = rng.choice(3, p=[0.5, 0.25, 0.25])
        return rng.choice(SCALES, size if kind == 2 else 1) ** min(kind, 1) * np.ones(size)

    sizes = [1] * (len(d["h"]) - sum(cones.sizes())) + cones.sizes()
    x, cost, equal, rows = some(len(d["c"])), some(1), some(len(d["b"])), some(len(sizes))
    rows = rows.repeat(sizes)
    matrices = {"Q": cost / np.outer(x, x), "A": np.outer(equal, 1 / x), "G": np.outer(rows, 1 / x)}
    return matrices | {"c": cost / x, "b": equal, "h": rows, "x": x}


def solved(tensors, cones, neighbours=0, **options):
    """Alone, or in the kernel's lanes beside problems with other costs."""
    Q, c, A, b, G, h = (tensors[name].flatten()[None] for name in "QcAbGh")
    c = torch.cat([c.detach() * torch.linspace(-3, 4, neighbours)[:, None], c]).roll(3, 0)
    none, smoothing = c.new_zeros(1, 0), options.pop("smoothing", 0.0)
    data = SparseQPData(Q, c, A, b, G, h, none, none, 2e-16, None, None, None, smoothing)
    found = solve_cone_program(data._replace(cones=cones.code()), c.dtype, checked_options(options))
    return torchpd.Solution(*(part[2 % len(c)] for part in found))


def check(seed, backend="auto"):
    rng = np.random.default_rng(seed)
    d, cones = draw(rng)
    scale, (expected, best, dual) = factors(rng, d, cones), by_clarabel(d, cones)
    leaves = {name: torch.tensor(v * scale[name]).requires_grad_() for name, v in d.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        solution = solved(leaves, cones, 8 * (seed % 4 == 0), backend=backend)
    # Huge multipliers or a huge x mean that the optimum is only approached.
    if expected is None or (expected == 0 and max(np.abs(dual).max(), np.abs(best).max()) > 1e3):
        return "no reference"
    if solution.status == torchpd.Status.MAX_ITER:
        return "honest failure"
    if expected == torchpd.Status.UNBOUNDED and solution.status == torchpd.Status.INFEASIBLE:
        expected = by_clarabel(d | {"c": 0 * d["c"]}, cones)[0] or solution.status  # it can be both
    assert solution.status == expected, f"status {solution.status}, expected {expected!r}"
    if expected != torchpd.Status.SOLVED:
        return "agrees"
    ours = solution.x / torch.tensor(scale["x"])
    x, slack = ours.detach().cpu().numpy(), 1e-6 * (1 + np.abs(best).max() + np.abs(dual).max())
    values = [point @ d["Q"] @ point / 2 + d["c"] @ point for point in (x, best)]
    assert abs(values[0] - values[1]) < 10 * slack, f"objective {values[0]}, expected {values[1]}"
    definite = np.linalg.eigvalsh(d["Q"])[0] > 1e-6
    assert not definite or np.abs(x - best).max() < 300 * slack, f"x = {x}, expected {best}"
    weights = rng.normal(size=len(x))
    loss = ours @ torch.tensor(weights)
    grads, warning = reference.gradients_and_warning(loss, [*leaves.values()])
    if "kink" in warning or ("not unique" in warning and not definite):
        return "no derivative, warned"

    def along(name):
        def direction():
            return rng.normal(size=d[name].shape) * (d[name] != 0 if name == "G" else 1)

        gradient = grads[list(d).index(name)] * scale[name]
        return name, gradient, direction, lambda move: loss_at(name, move)

    def loss_at(name, move):
        """Clarabel's x has too few digits for a difference, so these are our own."""
        moved = {key: torch.tensor(value) for key, value in (d | {name: d[name] + move}).items()}
        found = solved(moved, cones, on_failure="ignore")
        return found.x.cpu().numpy() @ weights if found.converged else None

    return reference.compare_gradients(True, warning, map(along, ["c", rng.choice(["G", "h"])]))
