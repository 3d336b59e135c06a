"""Tiny images of small integers, under users' own proxes and operators, against Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torchpd
from benchmarks.problem_family import Case, huber, pinball
from torchpd import Status, operators, terms

from .reference import compare_gradients, gradients_and_warning

MAX_ITER = 3000
ACCURACY = {torch.float32: 1e-3, torch.float64: 2e-4}  # at a tie, Clarabel's own is 1e-4


def _own(term, model, **keywords):
    wrapped = terms.Prox(term.prox, **keywords)
    wrapped.model = model
    return wrapped


def _penalty(name, weight, unit):
    """In units where the image is `unit` times as large and the objective `unit`² times."""
    weight *= unit
    if name == "huber":
        return huber(weight, unit / 4)
    if name == "hinge":
        return _own(terms.Hinge(weight), lambda x, _: weight * cp.sum(cp.pos(x)), separable=True)
    if name == "quantile":
        own = pinball(0.25)
        scaled = terms.Prox(lambda v, step: own.prox(v, step * weight), separable=True)
        return _own(scaled, lambda x, shape: weight * own.model(x, shape), separable=True)
    if name == "groups":
        return terms.GroupL2(weight, dim=-3)
    if name == "slope limit":
        return terms.Box(-weight, weight)
    return _own(terms.L1(weight), lambda x, _: weight * cp.norm1(x))


def check(seed: int) -> str:
    """The outcome of one case. Raises AssertionError if the layer is silently wrong."""
    rng = np.random.default_rng(seed)
    shape = tuple(map(int, rng.integers(1, 6, 2)))
    image = rng.integers(0, 4, shape) * rng.integers(0, 2, shape)
    offset = rng.choice([0, 0, 50.0])  # which Clarabel does not see, since it costs it digits
    name = rng.choice(["huber", "hinge", "quantile", "groups", "slope limit", "l1"])
    weight, place = float(rng.choice([0.125, 0.5, 1, 8])), rng.choice(["g", "h"])
    D = operators.FiniteDifference(boundary=str(rng.choice(["periodic", "neumann"])))
    hidden = operators.Function(D.apply, D.adjoint, input_ndim=2, output_ndim=3)
    C, trust = hidden if rng.random() < 0.5 else D, rng.choice([1, 1, 1, 0.0625], shape)
    unit, dtype = float(rng.choice([2.0**-10, 1, 2.0**10])), list(ACCURACY)[seed % 3 > 0]

    def case(target, unit=1.0):
        fit = terms.SquaredDistance(unit * target, weight=torch.tensor(trust).to(target))
        parts = {"f": _penalty(name, weight, unit), place: fit, "B": -1, "C": C}
        return Case(torchpd.LADMM, parts, shape)

    def reference(move=0.0):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return case(torch.tensor(image + move)).reference().numpy()

    target = torch.tensor(image + offset, dtype=dtype, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
        solution = case(target, unit).solve(max_iter=MAX_ITER)
    if solution.status == Status.MAX_ITER:
        return "honest failure"
    assert solution.status == Status.SOLVED, f"the status is {Status(int(solution.status))!r}"
    x, loss = solution.x[1] / unit - offset, rng.normal(size=shape)
    error = abs(x.numpy(force=True) - reference()).max()
    assert error <= 3 * ACCURACY[dtype], f"x is off by {error:.1e}"
    if dtype == torch.float32:  # whose gradient is rougher than the comparison
        return "agrees"
    (gradient,), warning = gradients_and_warning((x * torch.tensor(loss)).sum(), [target])
    moved = (
        "the image",
        gradient,
        lambda: rng.normal(size=shape),
        lambda d: (reference(d) * loss).sum(),
    )
    return compare_gradients(True, warning, [moved])
