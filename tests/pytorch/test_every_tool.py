"""Every layer under every tool of PyTorch gives what plain autograd gives."""

import copy
import io
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from cases import CASES, Case, Wrapped, every_layer, over
from references import close, randn
from torch import func
from torch.autograd import functional
from versions import TRACES_TERMS, traces_terms

import torchpd
from torchpd import terms
from torchpd.schedules import Constant, Learned


def with_gradient(run, v):
    leaf = v.clone().requires_grad_()
    output = run(leaf)
    return torch.cat([output.flatten(), *torch.autograd.grad(output.square().sum(), leaf)[0]])


def cubed(run):
    return lambda v: run(v).pow(3).sum()


def compiled(module, v):
    torch.compiler.reset()
    run = torch.compile(module, fullgraph=True, backend="aot_eager")
    return [torch.cat([with_gradient(f, v), with_gradient(f, v[:2])]) for f in (run, module)]


def exported(module, v):
    file = io.BytesIO()
    torch.export.save(torch.export.export(module, (v.flip(0),)), file)
    file.seek(0)
    return [with_gradient(run, v) for run in (torch.export.load(file).module(), module)]


def in_a_plane(transform, plain):
    """Two inputs and two outputs keep the number of solves small."""

    def both(module, v):
        def run(t):
            return module(v[0] + t @ v[1:]).flatten()[-2:]

        return transform(run)(v.new_zeros(2)), plain(run, v.new_zeros(2))

    return both


TOOLS = {
    "compile": compiled,
    "export": exported,
    "vmap": lambda run, v: (with_gradient(func.vmap(run), v), with_gradient(run, v)),
    "vmap-grad": lambda run, v: (
        func.vmap(func.grad(cubed(run)))(v),
        functional.jacobian(cubed(run), v),
    ),
    "jacrev": in_a_plane(func.jacrev, functional.jacobian),
    "jacfwd": in_a_plane(func.jacfwd, functional.jacobian),
    "hessian": in_a_plane(
        lambda run: func.hessian(cubed(run)), lambda run, t: functional.hessian(cubed(run), t)
    ),
}


@every_layer
@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("output", ["x", "objective"])
@pytest.mark.slow(keep_every=5)
def test_tool(case, tool, output):
    if tool in ("compile", "export") and not TRACES_TERMS:
        pytest.skip("this torch cannot trace terms and operators")
    found, expected = TOOLS[tool](Wrapped(case, objective=output == "objective"), randn(3, 12))
    assert expected.abs().max() > 1e-3
    close(found, expected, 1e-3 * expected.abs().max().item())


def cvxpy_layer(**options):
    x, point, rows = cp.Variable((2, 2)), cp.Parameter((2, 2)), cp.Parameter(4, nonneg=True)
    gain = -cp.sum_squares(x - point) - rows @ cp.square(cp.vec(x, "F"))
    dense = np.cos(np.arange(64) ** 2).reshape(16, 4) / 8
    gain -= cp.sum_squares(dense @ cp.multiply(rows, cp.vec(x, "F")) - 1)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, x <= 0.6])
    return torchpd.CvxpyLayer(problem, [point, rows], [x], **options)


class WrappedModel(Wrapped):
    def forward(self, v):
        found = self.layer.solve(*self.arguments(v))
        return found.objective if self.objective else found.x[0]


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("output", ["x", "objective"])
@pytest.mark.slow(keep_every=3)
def test_tool_on_a_cvxpy_model(tool, output):
    if tool in ("compile", "export") and output == "objective" and not TRACES_TERMS:
        pytest.skip("this torch cannot trace the objective")
    case = Case(cvxpy_layer, lambda v: (torch.unflatten(v[..., :4], -1, (2, 2)), v[..., 8:].exp()))
    found, expected = TOOLS[tool](WrappedModel(case, output == "objective"), randn(3, 12))
    assert expected.abs().max() > 1e-3
    close(found, expected, 1e-3 * expected.abs().max().item())


def sum_of_terms(v):
    D, image = torchpd.operators.FiniteDifference(), v.unflatten(-1, (3, 4))
    fit, groups = torchpd.terms.SquaredDistance(image), torchpd.terms.GroupL2(dim=-3)
    return {"objective": fit + 0.1 * groups @ D + torchpd.terms.L1(0.05).shifted(0.1)}


@traces_terms
@pytest.mark.skipif(torch.__version__ >= "2.17", reason="the manual allows a graph break here")
def test_tensors_beside_terms_in_a_compiled_function():
    def ridge(A, b, weight):
        distance = torchpd.terms.SquaredDistance
        return torchpd.Minimize()(distance(b) @ A + weight * distance())

    A, b, weight = randn(5, 3), randn(5), torch.tensor(0.5).double()
    found = torch.compile(ridge, fullgraph=True, backend="aot_eager")(A, b, weight)
    close(found, torch.linalg.solve(A.T @ A + torch.eye(3) / 2, A.T @ b), 1e-6)


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.slow(keep_every=3)
def test_tool_on_a_sum_of_terms(tool, backend):
    if tool in ("compile", "export") and not TRACES_TERMS:
        pytest.skip("this torch cannot trace terms and operators")
    module = Wrapped(Case(torchpd.Minimize, sum_of_terms), backend=backend)
    found, expected = TOOLS[tool](module, randn(3, 12))
    assert expected.abs().max() > 1e-3
    close(found, expected, 1e-3 * expected.abs().max().item())


@over("tv", "qp", "lalm")
@traces_terms
def test_a_solution_leaves_a_compiled_function_with_its_objective(case):
    torch.compiler.reset()
    layer, v = case.layer(), randn(2, 12)

    def run(v):
        return layer.solve(**case.arguments(v))

    found = torch.compile(run, fullgraph=True, backend="aot_eager")(v)
    close(found.objective, run(v).objective, 1e-6)


@pytest.mark.parametrize("schedule", [Learned(3), Constant(beta=1.0)], ids=repr)
@traces_terms
def test_a_schedule_is_compiled_with_its_layer(schedule):
    module = Wrapped(CASES["ladmm"], backward="unrolled", tol=0, max_iter=5, schedule=schedule)
    close(*compiled(module, randn(3, 12)), 1e-9)


@traces_terms
def test_an_exported_statement_refuses_second_derivatives():
    v = randn(2, 12).requires_grad_()
    x = torch.export.export(Wrapped(CASES["lalm"]), (v,)).module()(v)
    (first,) = torch.autograd.grad(x.pow(3).sum(), v, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        first.sum().backward()


@pytest.mark.cpu_only  # only the default device says where x lies, and transforms hide that
def test_transforms_reach_what_a_callable_closes_over():
    def run(target):
        return torchpd.LALM()(lambda x: (x - target).cosh().sum(-1), shape=3).square().sum()

    targets = randn(2, 3).float()
    close(func.vmap(func.grad(run))(targets), 2 * targets, 1e-2)


def test_the_values_of_objectives():
    ramp, eye = torch.tensor([0.0, 1.0]), torch.eye(2)
    tv = {"ndim": 1, "boundary": "neumann"}
    distance, double = terms.SquaredDistance(ramp), torchpd.operators.Scaling(2.0)
    for found, expected in [
        (torchpd.TVDenoise(0.25, **tv).solve(ramp), 0.1875),
        (torchpd.TVDenoise(0.25, backward="unrolled", **tv).solve(ramp), 0.1875),
        (torchpd.TVReconstruct(0.5, **tv).solve(ramp, double), 0.1875),
        (torchpd.TVReconstruct(0.5, loss="l1", **tv).solve(ramp, double), 0.25),
        (torchpd.TVReconstruct(9.0, loss="poisson", **tv).solve(ramp, double), 1 + math.log(2)),
        (torchpd.QP().solve(eye, ramp, lower=-0.5), -0.375),
        (torchpd.ElasticNetSVM(0.1, 1.0).solve(eye, 2 * ramp - 1), 0.84),
        (torchpd.LALM().solve(distance, terms.L1(0.25)), 0.21875),
        (torchpd.LADMM().solve(terms.Hinge(0.25), distance, B=-1, C=1), 0.21875),
    ]:
        close(found.objective, expected, 1e-3)


def test_the_objective_of_a_problem_without_a_solution():
    c, upper = torch.tensor([[1.0], [1.0], [-1.0]]), torch.tensor([[2.0], [0.0], [math.inf]])
    found = torchpd.QP(on_failure="ignore").solve(torch.zeros(1, 1), c, lower=1, upper=upper)
    close(found.objective, torch.tensor([1, math.inf, -math.inf]), 1e-5)


@every_layer
def test_a_stored_solution_keeps_its_objective(case):
    found, file = case.solve(randn(2, 12)), io.BytesIO()
    torch.save(found, file)
    file.seek(0)
    with torch.serialization.safe_globals([torchpd.Solution]):
        copies = torch.load(file), copy.deepcopy(found)
    for stored in copies:
        assert len(stored) == 5 and torch.equal(stored.objective, found.objective)


def test_a_prox_needs_a_value_for_the_objective():
    found = torchpd.LALM().solve(terms.SquaredDistance(randn(3)), terms.Prox(lambda v, _: v.relu()))
    with pytest.raises(RuntimeError, match="value="):
        _ = found.objective
    assert torch.equal(copy.deepcopy(found).x, found.x)
