"""QPs and LPs. The references solve the integer problem, and torchpd a rescaled copy of it."""

import warnings

import numpy as np
import torch

import torchpd

from . import reference

SCALES = 2.0 ** np.array([-27, -13, 0, 13, 27, 40])  # 1e-8 to 1e12, without rounding the data


def draw(rng):
    n = int(rng.choice([1, 2, 3, 4, 6, 9]))

    def integers(*shape, most=2):
        return rng.integers(-most, most + 1, shape) * (rng.random(shape) < rng.choice([0.5, 1]))

    def rows(count):
        matrix = integers(count, n, most=rng.choice([1, 2]))
        if count > 1 and rng.random() < 0.4:  # a repeated or dependent row
            matrix[-1] = (
                rng.choice([1, -1, 2]) * matrix[0] + rng.integers(2) * matrix[count // 2 - 1]
            )
        return matrix

    root, inside = integers(n, rng.integers(n + 1)), integers(n, most=1)
    Q = [0 * root @ root.T, root @ root.T, np.eye(n) / 8, np.diag(integers(n) ** 2)][
        rng.integers(4)
    ]
    A, G = rows(rng.integers(n // 2 + 2)), rows(rng.integers(2 * n + 1))
    off = rng.random() < 0.15  # perhaps infeasible
    b = A @ inside + off * integers(len(A), most=1)
    h = G @ inside + (integers(len(G)) if off else np.abs(integers(len(G))))
    open_ends = rng.random((2, n)) < rng.choice([0, 0.3, 1])
    lower = np.where(open_ends[0], -np.inf, inside - np.abs(integers(n)))
    upper = np.where(open_ends[1], np.inf, inside + np.abs(integers(n)))
    data = {"Q": Q, "c": integers(n, most=3), "A": A, "b": b, "G": G, "h": h}
    return {name: v.astype(float) for name, v in (data | {"lower": lower, "upper": upper}).items()}


def as_rows(d):
    K = np.vstack([d["A"], d["G"], np.eye(len(d["c"]))])
    low = np.r_[d["b"], np.full(len(d["h"]), -np.inf), d["lower"]]
    return d["Q"], d["c"], K, low, np.r_[d["b"], d["h"], d["upper"]]


def factors(rng, d):
    """Per argument, what a change of the units of x, the rows and the objective multiplies."""

    def some(size, kind):
        return rng.choice(SCALES, size if kind == 2 else 1) ** min(kind, 1) * np.ones(size)

    kinds = rng.choice(3, 3, p=[0.5, 0.25, 0.25])
    x, cost = some(len(d["c"]), kinds[0]), some(1, min(kinds[2], 1))
    equal, unequal = (some(len(d[name]), kinds[1]) for name in "bh")
    matrices = {
        "Q": cost / np.outer(x, x),
        "A": np.outer(equal, 1 / x),
        "G": np.outer(unequal, 1 / x),
    }
    return matrices | {"c": cost / x, "b": equal, "h": unequal, "lower": x, "upper": x}


def with_huge_costs(rng, d, x):
    """Costs of 1e6 to 1e15 that press variables onto bounds on which they already lie."""
    side = (np.abs(x - d["lower"]) < 1e-9) * 1.0 - (np.abs(x - d["upper"]) < 1e-9)
    return d["c"] + side * (rng.random(len(x)) < 0.5) * 10.0 ** rng.choice([6, 10, 12, 15])


def solved(leaves, backend, neighbours):
    """Alone, or in the kernel's lanes beside problems with other costs."""
    if not neighbours:
        return torchpd.QP(backend=backend).solve(**leaves)
    others = leaves["c"].detach() * torch.linspace(-3, 4, neighbours)[:, None]
    batch = torchpd.QP().solve(**leaves | {"c": torch.cat([others, leaves["c"][None]]).roll(3, 0)})
    return torchpd.Solution(*(part[2] for part in batch))


def check(seed):
    rng = np.random.default_rng(seed)
    d = draw(rng)
    scale, backend = factors(rng, d), ["auto", "torch"][seed % 2]
    expected = reference.status_of(*as_rows(d))
    best = reference.minimizer(*as_rows(d)) if expected == torchpd.Status.SOLVED else None
    unique = best is not None and reference.is_unique(*as_rows(d), best)
    huge = unique and rng.random() < 0.25
    given = d | {"c": with_huge_costs(rng, d, best)} if huge else d
    leaves = {name: torch.tensor(v * scale[name]).requires_grad_() for name, v in given.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        solution = solved(leaves, backend, neighbours=8 * (seed % 4 == 0))
    if solution.status == torchpd.Status.MAX_ITER:
        return "honest failure"
    assert solution.status == expected, f"status {solution.status}, expected {expected!r}"
    if expected != torchpd.Status.SOLVED:
        return "agrees"
    if best is None:
        return "no reference"
    assert ((leaves["lower"] <= solution.x) & (solution.x <= leaves["upper"])).all(), "bounds"
    ours = solution.x / torch.tensor(scale["lower"])
    x, (Q, c, K, low, high) = ours.detach().cpu().numpy(), as_rows(d)
    slack = 1e-6 * (1 + np.abs(best).max()) + 1e-11 * np.abs(x).max()  # a ray has far solutions
    assert np.abs(np.clip(K @ x, low, high) - K @ x).max() < slack, f"infeasible x = {x}"
    values = [point @ Q @ point / 2 + c @ point for point in (x, best)]
    assert abs(values[0] - values[1]) < 10 * slack, f"objective {values[0]}, expected {values[1]}"
    assert not unique or np.abs(x - best).max() < 10 * slack, f"x = {x}, expected {best}"
    weights = rng.normal(size=len(x))
    grads, warning = reference.gradients_and_warning(
        ours @ torch.tensor(weights), [*leaves.values()]
    )

    def along(name):
        def direction():
            drawn = rng.normal(size=d[name].shape) * np.isfinite(d[name])
            if name == "Q":
                return Q @ (drawn + drawn.T) @ Q / (1 + np.abs(Q).max() ** 2)
            return drawn * (d[name] != 0) if name in "AG" else drawn  # zeros are structure

        def loss(move):
            moved = reference.minimizer(*as_rows(d | {name: d[name] + move}))
            return None if moved is None else moved @ weights

        return name, grads[list(d).index(name)] * scale[name], direction, loss

    names = ["c"] if huge else ["c", rng.choice(["Q", "A", "b", "G", "h", "lower", "upper"])]
    return reference.compare_gradients(unique, warning, map(along, names))
