"""Doing what a message says must help."""

import re

import pytest
import torch
from references import randn

from torchpd import (
    LALM,
    QP,
    ElasticNetSVM,
    SolveError,
    TVDenoise,
    TVReconstruct,
    operators,
    schedules,
    terms,
)

EYE, ONES = torch.eye(4, dtype=torch.float64), torch.ones(4, dtype=torch.float64)
ROWS = torch.arange(24.0).square().cos().view(6, 4).double()
IMAGE = torch.arange(144.0).square().sin().view(12, 12)
BLUR = operators.Convolution(torch.ones(3, 3) / 9)
LAYERS = {
    "tv": lambda v, **options: TVDenoise(0.3, **options)(v),
    "blur": lambda v, **options: TVReconstruct(0.1, **options)(v, BLUR),
    "qp": lambda v, **options: QP(**options)(EYE.to(v), 9 * v[0, :4], G=ROWS.to(v), h=0.1),
    "lalm": lambda v, **options: LALM(backend="torch", **options)(
        terms.SquaredDistance(v[0, :4]), terms.L1(0.1), ROWS[:2].to(v), v[1, :2]
    ),
    "rows": lambda v, **options: QP(**options)(
        EYE, v[0, :4], A=ONES.expand(2, 4), b=torch.tensor([1, 1.00001])
    ),
}


def run(layer, dtype, options):
    x = LAYERS[layer](IMAGE.to(dtype).detach().requires_grad_(), on_failure="raise", **options)
    x.square().sum().backward()


def remedies(message, dtype, options):
    """Each piece of advice, as the dtype and the options of another call."""
    found = {}
    if match := re.search(r"raise (\w*max_iter)", message):
        found["iterate"] = dtype, options | {match[1]: 5000}
    if match := re.search(r"use float64 with (\w*tol)=([-+.e\d]*\d)", message):
        found["widen"] = torch.float64, options | {match[1]: float(match[2])}
    if match := re.search(r"error with (\w*tol)=(1e-?\d+)", message):
        found["accept"] = dtype, options | {match[1]: float(match[2])}
    return found


@pytest.mark.parametrize(
    "layer, dtype, options, expected",
    [
        ("tv", torch.float32, {"max_iter": 3}, "iterate accept"),
        ("tv", torch.float64, {"max_iter": 3}, "iterate accept"),
        ("tv", torch.float32, {"tol": 1e-12, "max_iter": 1500}, "widen accept"),
        ("blur", torch.float32, {"backward_max_iter": 1}, "iterate"),
        ("qp", torch.float32, {"max_iter": 1}, "iterate"),
        ("lalm", torch.float64, {"backward_tol": 1e-30, "backward_max_iter": 50}, "accept"),
        ("lalm", torch.float32, {"backward_max_iter": 1}, "iterate"),
        ("rows", torch.float64, {}, "accept"),
    ],
)
@pytest.mark.cpu_only
def test_each_remedy_of_a_failed_solve_works(layer, dtype, options, expected):
    with pytest.raises(SolveError) as failure:
        run(layer, dtype, options)
    found = remedies(str(failure.value), dtype, options)
    assert list(found) == expected.split()
    for remedy in found.values():
        run(layer, *remedy)


def test_a_qp_that_gave_up_does_not_ask_for_iterations_or_float64():
    """The bounds miss the equality by less than tol, so neither verdict can be proven."""
    problem = {"A": torch.tensor([[1.0, 3.0]]), "b": 1.9000003, "upper": torch.tensor([0.1, 0.6])}
    Q, c = torch.diag(torch.tensor([1.0, 0.0])), torch.zeros(2)
    with pytest.raises(SolveError, match="would not help: loosen constraints") as failure:
        QP(on_failure="raise")(Q, c, **problem)
    assert not {"iterate", "widen"} & set(remedies(str(failure.value), torch.float32, {}))
    QP()(Q, c, **problem | {"upper": problem["upper"] + 1e-4})


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_no_tolerance_is_offered_for_crossed_bounds(backend):
    with pytest.raises(SolveError, match="lower > upper") as failure:
        QP(backend=backend, on_failure="raise")(EYE, ONES, lower=1 + 1e-8, upper=1)
    assert "tol" not in str(failure.value)


def dual_gradient(rows):
    layer, c = QP(on_failure="raise"), randn(4).requires_grad_()
    layer.solve(EYE, c, A=ONES.expand(rows, 4), b=1).dual[0].backward()


def flipping(operator):
    return TVReconstruct(0.1)(torch.stack([IMAGE, -IMAGE.T]), operator)


FLIP = (lambda x: x.flip(-3),) * 2
MISTAKES = {
    "remove dependent active rows": (lambda: dual_gradient(2), lambda: dual_gradient(1)),
    "torch.diag_embed": (lambda: QP()(ONES, ONES), lambda: QP()(torch.diag_embed(ONES), ONES)),
    "set ndim": (lambda: TVDenoise(0.1)(ONES), lambda: TVDenoise(0.1, ndim=1)(ONES)),
    "one per axis a tuple": (
        lambda: TVDenoise(torch.tensor([0.1, 0.2]))(IMAGE),
        lambda: TVDenoise((0.1, 0.2))(IMAGE),
    ),
    "got the class Constant itself": (
        lambda: QP(schedule=schedules.Constant),
        lambda: QP(schedule=schedules.Constant()),
    ),
    "largest eigenvalue": (
        lambda: QP(schedule=schedules.Constant(Q=3 * EYE))(EYE, ONES, lower=0),
        lambda: QP(schedule=schedules.Constant(Q=3.0))(EYE, ONES, lower=0),
    ),
    "callback must be callable": (
        lambda: TVDenoise(0.1).solve(IMAGE, callback=[]),
        lambda: TVDenoise(0.1).solve(IMAGE, callback=[].append),
    ),
    "Function(forward, adjoint, input_ndim=": (
        lambda: flipping(FLIP),
        lambda: flipping(operators.Function(*FLIP, input_ndim=3)),
    ),
    "pass that of x as shape": (
        lambda: operators.Stack([BLUR, BLUR]),
        lambda: operators.Stack([BLUR, BLUR], shape=(12, 12)),
    ),
    "Dense(matrix.to_dense())": (
        lambda: operators.Sparse(ROWS.expand(2, 6, 4).to_sparse()),
        lambda: operators.Dense(ROWS.expand(2, 6, 4).to_sparse().to_dense()),
    ),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_following_an_error_mends_the_call(advice):
    wrong, mended = MISTAKES[advice]
    with pytest.raises((TypeError, ValueError, SolveError), match=re.escape(advice)):
        wrong()
    mended()


def test_a_huge_svm_is_not_sent_to_sparse_features_which_it_refuses():
    with pytest.raises(MemoryError, match="GiB; use LADMM"):
        ElasticNetSVM(0.1, 0.1)(torch.ones(1).expand(10**7, 10**6), torch.ones(10**7))
