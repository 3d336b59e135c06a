"""Values and gradients of CVXPY models, against CVXPY's own solve and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from references import close
from versions import builds_models

import torchpd
from benchmarks.cvxpy_models import MODELS, Model, by_clarabel, made

pytestmark = [
    builds_models,
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*approximat"),
]


def agrees(model, gp=False, tol=2e-5):
    layer = torchpd.CvxpyLayer(*model[:3], gp=gp)
    values = [torch.as_tensor(v, dtype=torch.float64).requires_grad_() for v in model.values]
    found = layer.solve(*values)
    sample = 0 if found.status.ndim else ()
    # With its parameters as constants, CVXPY reads atoms that its backends otherwise refuse.
    expected = by_clarabel(model, values, gp=gp, ignore_dpp=not gp)
    for ours, theirs in zip(found.x, expected, strict=True):
        close(ours[sample].cpu(), theirs.cpu().reshape(ours[sample].shape), tol)
    assert found.objective[sample].item() == pytest.approx(model.problem.value, abs=tol)

    weights = [torch.randn_like(part) for part in found.x]
    moves = [torch.randn_like(v) * v.detach() for v in values]  # these keep signs and zeros
    moves = [
        m + m.mT if p.ndim == 2 and p.is_symmetric() else m
        for m, p in zip(moves, model[1], strict=True)
    ]

    def loss(parts):
        return sum((w * part).sum() for w, part in zip(weights, parts, strict=True))

    with torch.no_grad():
        ahead, behind = (
            layer.solve(*(v + step * m for v, m in zip(values, moves, strict=True)))
            for step in (1e-5, -1e-5)
        )
    for measure in (lambda s: loss(s.x), lambda s: s.objective.sum()):
        grads = torch.autograd.grad(measure(found), values, retain_graph=True)
        slope = sum((g * m).sum() for g, m in zip(grads, moves, strict=True))
        expected = (measure(ahead) - measure(behind)).item() / 2e-5
        assert slope.item() == pytest.approx(expected, rel=2e-3, abs=2e-3)
    return layer


def model_of(objective, constraints, outputs, given):
    return Model(cp.Problem(objective, constraints), list(given), outputs, list(given.values()))


def normal(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


def symmetric(*shape):
    return normal(*shape) + normal(*shape).swapaxes(-1, -2)


@pytest.mark.parametrize("builder", MODELS.values(), ids=lambda builder: builder.__name__)
def test_workloads(builder):
    agrees(made(builder, 2), tol=1e-4)


ATOMS = {
    "huber": lambda x: cp.sum(cp.huber(x, 0.3)),
    "weighted squares": lambda x: np.arange(1, 5) @ cp.square(x),
    "squares by axis": lambda x: (
        np.array([1, 3]) @ cp.sum_squares(cp.reshape(x, (2, 2), "F"), axis=0)
    ),
    "picked": lambda x: cp.sum_squares(x[[0, 2, 2]] - 1) + cp.max(cp.cumsum(x)),
    "log_sum_exp": cp.log_sum_exp,
    "power": lambda x: cp.sum(cp.power(x + 3, 1.5, approx=False)),
    "geo_mean": lambda x: -cp.geo_mean(x + 3, approx=False),
    "pnorm": lambda x: cp.pnorm(x, 3),
    "perspective": lambda x: cp.perspective(cp.square(x[0]) + 1e-3, cp.Variable(nonneg=True)),
    "lambda_max": lambda x: cp.lambda_max(cp.diag(x) + np.ones((4, 4))),
    "log_det": lambda x: -cp.log_det(cp.diag(x) + 3 * np.eye(4) + 0.5),
    "nuclear": lambda x: 0.2 * cp.normNuc(cp.reshape(x, (2, 2), "F")),
}


@pytest.mark.parametrize("atom", ATOMS)
def test_atoms(atom):
    x, p = cp.Variable(4), cp.Parameter(4)
    cost = cp.sum_squares(x - p) + ATOMS[atom](x)
    agrees(model_of(cp.Minimize(cost), [], [x], {p: normal(4)}), tol=1e-4)


CONSTRAINTS = {
    "equal": lambda X: cp.sum(X, 0) == 1,
    "defining": lambda X: X[:2] == 2 * cp.Variable((2, 3), nonneg=True),
    "less": lambda X: X <= 0.1,
    "NonNeg": lambda X: cp.NonNeg(X),
    "Zero": lambda X: cp.Zero(X[0] - 1),
    "norm": lambda X: cp.norm(X[0]) <= 0.1,
    "SOC": lambda X: cp.SOC(X[0, 0], X[1]),
    "SOC of columns": lambda X: cp.SOC(X[0], X[1:]),
    "SOC of rows": lambda X: cp.SOC(X[:, 0], X[:, 1:], axis=1),
    "PSD": lambda X: X >> 0,
    "ExpCone": lambda X: cp.ExpCone(X[0], X[1] + 2, X[2]),
    "PowCone3D": lambda X: cp.PowCone3D(X[0] + 1, X[1] + 1, X[2] + 4, [0.2, 0.5, 0.7]),
    "PowConeND": lambda X: cp.PowConeND(
        X[:, :2] + 1, X[:2, 2] + 5, np.array([[0.2, 0.5], [0.3, 0.4], [0.5, 0.1]])
    ),
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_duals_are_those_of_cvxpy(kind):
    X, P = cp.Variable((3, 3)), cp.Parameter((3, 3))
    constraint = CONSTRAINTS[kind](X)
    objective, outputs = cp.Maximize(2 - cp.sum_squares(X - P)), [X, *constraint.dual_variables]
    model = model_of(objective, [constraint], outputs, {P: normal(3, 3)})
    if kind == "PowConeND":  # CVXPY shuffles the duals of several such cones from Clarabel
        x, of_bases, of_bounds = torchpd.CvxpyLayer(*model[:3])(torch.tensor(normal(3, 3)))
        pull = 2 * (x - torch.tensor(normal(3, 3)))
        close(of_bases, pull[:, :2], 1e-5)
        close(of_bounds, pull[:2, 2], 1e-5)
        model = model._replace(variables=[X])
    agrees(model, tol=1e-4)


@pytest.mark.parametrize(
    "attribute",
    [
        {"symmetric": True},
        {"PSD": True},
        {"NSD": True},
        {"diag": True},
        {"nonneg": True},
        {"nonpos": True},
        {"bounds": [-0.2, np.where(np.eye(3), np.inf, 0.3)]},
        {"sparsity": ([0, 2, 1], [1, 0, 1])},
    ],
    ids=lambda attribute: next(iter(attribute)),
)
@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_attributes_of_variables(attribute):
    X, P = cp.Variable((3, 3), **attribute), cp.Parameter((3, 3))
    agrees(model_of(cp.Minimize(cp.sum_squares(X - P)), [], [X], {P: normal(3, 3)}))


@pytest.mark.parametrize(
    ("attribute", "value"),
    [
        ({"symmetric": True}, symmetric(3, 3)),
        ({"diag": True}, np.diag([1.0, 2, 3])),
        ({"sparsity": ([0, 2], [1, 0])}, np.array([[0, 2.0, 0], [0, 0, 0], [3, 0, 0]])),
    ],
)
def test_attributes_of_parameters(attribute, value):
    x, P = cp.Variable(3), cp.Parameter((3, 3), **attribute)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - P @ np.arange(1, 4))))
    layer, value = torchpd.CvxpyLayer(problem, [P], [x]), torch.tensor(value, requires_grad=True)
    close(layer(value)[0], value @ torch.arange(1, 4).to(value), 1e-8)
    assert torch.autograd.gradcheck(layer, value)
    with pytest.warns(UserWarning, match=P.name()):
        layer(value + torch.ones(3, 3).triu())


@pytest.mark.filterwarnings("ignore:.*backend")  # of CVXPY's own solve, before release 1.10
def test_leaves_of_any_dimension():
    X, P, s, t = cp.Variable((2, 3, 4)), cp.Parameter((2, 3, 4)), cp.Parameter(), cp.Variable()
    limit = cp.sum(X, 1) <= t
    cost = cp.sum_squares(X - P) + cp.square(t - s)
    problem = cp.Problem(cp.Minimize(cost), [limit])
    outputs, given = [t, X, limit.dual_variables[0]], [0.3, normal(2, 3, 4)]
    agrees(Model(problem, [s, P], outputs, given))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_parameter_in_quad_form(sign):
    x, q = cp.Variable(3), cp.Parameter(3)
    P = cp.Parameter((3, 3), **{"PSD" if sign > 0 else "NSD": True})
    cost = cp.quad_form(x - 1, P) / 2 + q @ x
    problem = cp.Problem((cp.Minimize if sign > 0 else cp.Maximize)(cost))
    layer, root = torchpd.CvxpyLayer(problem, [P, q], [x]), torch.tensor(normal(2, 3, 3))
    matrix = (sign * (root @ root.mT + torch.eye(3))).requires_grad_()
    vector = torch.tensor(normal(3), requires_grad=True)
    close(layer(matrix, vector)[0], 1 - matrix.inverse() @ vector, 1e-8)
    assert torch.autograd.gradcheck(layer, (matrix, vector))
    with pytest.raises(ValueError, match=f"{P.name()} must be .* semidefinite"):
        layer(-matrix, vector)


@pytest.mark.parametrize("shared", [False, True])
def test_dense_squares_of_several_shapes(shared):
    X, A, B = cp.Variable((8, 3)), cp.Parameter((10, 8)), cp.Parameter((10, 3))
    w, triangle = cp.Parameter(8, nonneg=True), np.triu(normal(8, 8))
    cost = np.arange(1, 11) @ cp.sum(cp.square(A @ X - B), 1) + w @ cp.square(X[:, 1])
    cost += cp.sum_squares(normal(12, 8) @ X[:, 0] - 1) + cp.sum_squares(triangle @ X[:, 2])
    given = {A: normal(10, 8) if shared else normal(2, 10, 8), B: normal(2, 10, 3), w: np.ones(8)}
    layer = agrees(model_of(cp.Minimize(cost), [X >= -0.1], [X], given))
    assert layer.solve(*map(torch.tensor, given.values())).dual.shape[-1] <= X.size + 8


@pytest.mark.parametrize("constant", [False, True])
def test_ill_conditioned_least_squares_keep_their_accuracy(constant):
    U, _, V = torch.linalg.svd(torch.tensor(normal(40, 10)), full_matrices=False)
    matrix, best = U * torch.logspace(0, -6, 10).to(U) @ V, torch.tensor(normal(10))
    x, A, b = cp.Variable(10), cp.Parameter((40, 10)), cp.Parameter(40)
    given = {b: matrix @ best} | ({} if constant else {A: matrix})
    cost = cp.sum_squares((matrix.cpu().numpy() if constant else A) @ x - b)
    layer = torchpd.CvxpyLayer(cp.Problem(cp.Minimize(cost), [x[0] <= 100]), list(given), [x])
    easy = layer.solve(*[given[b], U][: len(given)])
    found = layer.solve(*given.values(), warm_start=easy)
    close(found.x[0], best, 1e-5)
    assert found.dual.shape == easy.dual.shape


@pytest.mark.parametrize("maximize", [False, True])
def test_a_geometric_program(maximize):
    x, y, z = (cp.Variable(pos=True) for _ in range(3))
    a, b, c = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    constraints = [a * (x * y + x * z + y * z) <= b, x >= 2 * c * y**c]
    objective = cp.Maximize(x * y * z) if maximize else cp.Minimize(1 / (x * y * z))
    outputs = [x, y, z, constraints[0].dual_variables[0]]
    layer = agrees(model_of(objective, constraints, outputs, {a: 2.0, b: 1.0, c: 0.5}), gp=True)
    with pytest.raises(ValueError, match=f"{b.name()} must be positive"):
        layer(*torch.tensor([1.0, 0.0, 1.0]))


@pytest.mark.parametrize("varying", ["slope", "offset", "use", "price", "weight"])
def test_definitions_with_parameters(varying):
    """A substitution must not drop a product of parameters."""
    x, y, z = cp.Variable(2), cp.Variable(2), cp.Variable(2)
    p, q = cp.Parameter(2, nonneg=True), cp.Parameter(2)

    def at(place):
        return p if place == varying else np.array([0.5, 2.0])

    cost = cp.sum_squares(x) + at("price") @ y + at("weight") @ cp.square(z)
    constraints = [y == cp.multiply(at("slope"), x) + q, z == y - at("offset")]
    constraints += [at("use") @ y >= 3]
    agrees(model_of(cp.Minimize(cost), constraints, [x], {p: [1.5, 0.7], q: normal(2)}))


def test_definitions_are_removed():
    model = made(MODELS["safety filter"])
    assert torchpd.CvxpyLayer(*model[:3]).solve(*model.values).dual.shape == (32, 3)


def test_a_large_sparse_model_is_built_without_dense_tables():
    n = 50_000
    x, p, w = cp.Variable(n), cp.Parameter(n), cp.Parameter(n, nonneg=True)
    D = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
    cost = cp.sum_squares(x - p) + cp.sum_squares(D @ x) + w @ cp.square(x)
    layer = torchpd.CvxpyLayer(cp.Problem(cp.Minimize(cost)), [p, w], [x])
    ones = torch.ones(n, dtype=torch.float64)
    close(layer(ones, 3 * ones)[0], ones / 4, 1e-8)
