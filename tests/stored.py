"""What each release stores in tests/fixtures/<version>/, and how stored things are run again."""

import torch
from cases import CASES, fixed
from torch import nn
from versions import BUILDS_MODELS

import torchpd
from torchpd import operators, terms
from torchpd.schedules import Accelerated, Constant, Learned

_BOUNDARIES = "zeros", "reflect", "valid"


def stored_input():
    return fixed(torch.zeros((), dtype=torch.float64), 2, 12)


def _learned():
    schedule = Learned(5)
    for index, parameter in enumerate(schedule.parameters()):
        parameter.data = 0.1 * fixed(parameter, 4, 5)[index]
    return schedule


def layers():
    """By (case, variant). The fixed solves run long enough to pass restarts."""
    made = {}
    for name, case in CASES.items():
        made[name, "default"] = case.layer()
        made[name, "few steps"] = case.layer(tol=0, max_iter=7)
        made[name, "many steps"] = case.layer(tol=0, max_iter=45)
        made[name, "unrolled"] = case.layer(tol=1e-3, backward="unrolled")
        made[name, "learned"] = case.layer(tol=0, schedule=_learned(), backward="unrolled")
        made[name, "learned and more"] = case.layer(
            tol=0, max_iter=12, schedule=_learned().requires_grad_(False)
        )
        made[name, "constant"] = case.layer(tol=0, max_iter=9, schedule=Constant(beta=0.5))
    fixed_steps = {"tol": 0, "max_iter": 9}
    weight = 0.1 + fixed(stored_input(), 1, 3, 4).abs() / 8
    for variant, layer in {
        "fft": torchpd.TVDenoise(0.2, method="fft", boundary="neumann", **fixed_steps),
        "paper": torchpd.TVDenoise(0.2, schedule=Accelerated(gamma=0.01), **fixed_steps),
        "1-D": torchpd.TVDenoise(0.2, ndim=1, boundary="neumann", **fixed_steps),
        "3-D": torchpd.TVDenoise(0.2, ndim=3, axis_weights=(1, 2, 0.5), **fixed_steps),
        "coupled": torchpd.TVDenoise(0.2, isotropic=True, couple_channels=True, **fixed_steps),
        "learned map": torchpd.TVDenoise(weight, learn_weight=True, **fixed_steps),
        "stored map": torchpd.TVDenoise(weight, **fixed_steps),
        "past a restart": torchpd.TVDenoise(2.0, axis_weights=(0.05, 1), tol=0, max_iter=165),
    }.items():
        made["tv", variant] = layer
    made["svm", "intercept"] = torchpd.ElasticNetSVM(
        0.05, 0.2, intercept=True, learn_l1=True, learn_l2=True, **fixed_steps
    )
    made["reconstruct", "linearized"] = torchpd.TVReconstruct(
        0.1, method="linearized", isotropic=True, **fixed_steps
    )
    chains = {"method": "chains", "tol": 0, "max_iter": 4}
    proximal = {"method": "proximal", **fixed_steps}
    made |= {
        ("tv", "chains"): torchpd.TVDenoise(0.2, **chains),
        ("tv", "learned chains"): torchpd.TVDenoise(
            0.2, schedule=_learned(), backward="unrolled", **chains
        ),
        ("tv", "bounds"): torchpd.TVDenoise(0.2, isotropic=True, lower=-0.5, **fixed_steps),
        ("tv", "per axis"): torchpd.TVDenoise((weight, 0.3), learn_weight=True, **fixed_steps),
        ("reconstruct", "proximal"): torchpd.TVReconstruct(0.1, upper=0.5, **proximal),
        ("reconstruct", "l1"): torchpd.TVReconstruct(
            0.1, loss="l1", backward="unrolled", **proximal
        ),
        ("reconstruct", "learned proximal"): torchpd.TVReconstruct(
            0.1, schedule=_learned(), backward="unrolled", **proximal
        ),
    }
    made["lalm", "linearized"] = torchpd.LALM(method="linearized", average=True, **fixed_steps)
    return made


def parts():
    """One of every term and operator that holds no function of the user's."""
    v = stored_input()
    matrix, vector = fixed(v, 5, 12), fixed(v, 5)
    made = [
        terms.Quadratic(matrix.T @ matrix, v[0]),
        terms.LeastSquares(matrix, vector),
        terms.SquaredDistance(v[1], weight=2.0),
        terms.Logistic(matrix, vector.sign()),
        terms.Huber(matrix, vector, delta=0.5),
        terms.Differentiable(torch.sum, lipschitz=0.0),
        terms.L1(v[0].abs()),
        terms.GroupL2(0.5),
        terms.ElasticNet(0.1, 0.2),
        terms.Hinge(0.3),
        terms.NuclearNorm(0.4),
        terms.NonNegative(),
        terms.Box(-0.5, 0.25),
        terms.Simplex(2.0),
        terms.L2Ball(0.5, center=v[0]),
        terms.NegativeEntropy(0.5),
        terms.Poisson(v[0].abs().round()),
        terms.Semidefinite(),
        terms.SecondOrderCone(),
        terms.Prox(torch.mul),
        terms.Equal(v[0]),
        terms.NegativeLog(0.5),
        operators.Dense(matrix),
        operators.Sparse(matrix.round().to_sparse()),
        operators.Identity(),
        operators.Scaling(v[0]),
        operators.Mask(v > 0),
        operators.FiniteDifference(2, boundary="neumann", axis_weights=(1, 2)),
        operators.Convolution(vector),
        operators.Stack([matrix, operators.Identity()]),
        operators.Function(torch.neg, torch.neg, norm=1.0),
    ]
    made += [
        terms.Linear(v[0]),
        operators.FilterBank(fixed(v, 3, 2, 5)),
        operators.Wavelet("db2", levels=2, ndim=1),
    ]
    along = {"Simplex along": terms.Simplex(2.0, dim=-2), "L2Ball along": terms.L2Ball(0.5, dim=-2)}
    blurs = {name: operators.Convolution(vector, boundary=name) for name in _BOUNDARIES}
    return {type(part).__name__: part for part in made} | along | blurs


def output_of(part, v):
    if isinstance(part, operators.Operator):
        return part.adjoint(part(v))
    v = v.view(6, 2, 2) if isinstance(part, terms.Semidefinite) else v
    return part.prox(v, 0.5) if isinstance(part, terms.Proximable) else part.gradient(v)


def _model(**options):
    import cvxpy as cp

    x, point = cp.Variable(12), cp.Parameter(12, name="point")
    cost = cp.sum_squares(x - point) - cp.sum(cp.entr(x))
    return torchpd.CvxpyLayer(
        cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 1]), [point], [x], **options
    )


def _penalty():
    D = operators.FiniteDifference(boundary="neumann")
    return (
        0.2 * terms.GroupL2(dim=-3) @ D
        + terms.L1(0.1).shifted(0.5) @ (D - 0.5 * D) / 2
        + terms.L1(0.01) @ (D.T @ D)
    )


def stated():
    """Layers of sums and models, each with what `call_stated` needs beside it."""
    few = {"tol": 0, "max_iter": 45}
    learned = {"tol": 0, "backward": "unrolled"}
    made = {
        "sum": (torchpd.Minimize(), _penalty()),
        "sum, fixed": (torchpd.Minimize(**few), _penalty()),
        "sum, learned, fixed": (torchpd.Minimize(schedule=_learned(), **learned), _penalty()),
        "tgv": (torchpd.TGVDenoise(0.2, learn_weight=True, learn_ratio=True), None),
        "tgv, fixed": (torchpd.TGVDenoise(0.2, boundary="neumann", **few), None),
    }
    if BUILDS_MODELS:
        made["model"] = _model(), None
        made["model, smoothed"] = _model(smoothing=0.01), None
        made["model, learned, fixed"] = _model(schedule=_learned(), **learned), None
    return made


def unrolled():
    """Untrained, for each kind of step. Each comes with its arguments as a function of v."""
    v, Unrolled = stored_input(), torchpd.Unrolled
    root, rows = fixed(v, 12, 12), fixed(v, 3, 12)
    matrices = {"Q": root.T @ root / 12 + torch.eye(12) / 4, "A": rows, "b": 0.1, "lower": -0.3}
    blur = operators.Convolution(torch.tensor([[0, 1, 0], [1, 12, 1], [0, 2, 0]]).to(v) / 17)
    labels = torch.tensor([1, -1, 1, 1, -1, -1]).to(v)
    bank = operators.FilterBank(fixed(v, 2, 1, 3, 3) / 4)

    def image(v):
        return v.unflatten(-1, (1, 3, 4))

    def objective(v):
        priors = terms.L1(0.1) @ bank + _penalty() + terms.Box(-1, 1)
        return terms.SquaredDistance(image(v)) + priors

    made = {
        "qp": (Unrolled(torchpd.QP(), 6, fixed=matrices), lambda v: {"c": v}),
        "qp with tol": (Unrolled(torchpd.QP(), 6, fixed=matrices, tol=1e-9), lambda v: {"c": v}),
        "qp per call": (Unrolled(torchpd.QP(), 6), lambda v: matrices | {"c": v}),
        "svm": (
            Unrolled(torchpd.ElasticNetSVM(0.05, 0.2, learn_l2=True), 6, fixed={"labels": labels}),
            lambda v: {"features": v.unflatten(-1, (6, 2))},
        ),
        "tv": (
            Unrolled(torchpd.TVDenoise(0.2, learn_weight=True), 6),
            lambda v: {"input": image(v)},
        ),
        "deblurring": (
            Unrolled(torchpd.TVReconstruct(0.1, isotropic=True), 6, fixed={"operator": blur}),
            lambda v: {"measured": image(v)},
        ),
        "tgv": (Unrolled(torchpd.TGVDenoise(0.2), 6), lambda v: {"input": image(v)}),
        "sum": (Unrolled(torchpd.Minimize(), 6), lambda v: {"objective": objective(v)}),
    }
    if BUILDS_MODELS:
        made["model"] = Unrolled(_model(), 6), lambda v: {"point": v}
    return {name: (module.double(), arguments) for name, (module, arguments) in made.items()}


def call_unrolled(module, arguments, v):
    x = module(**arguments(v))
    return x[0] if isinstance(x, tuple) else x


def call_stated(layer, penalty, v):
    if isinstance(layer, torchpd.CvxpyLayer):
        return layer(v)[0]
    image = v.unflatten(-1, (3, 4))
    return layer(image if penalty is None else terms.SquaredDistance(image) + penalty)


class StatedProgram(nn.Module):
    def __init__(self, name):
        super().__init__()
        self.layer, self.penalty = stated()[name]

    def forward(self, v):
        return call_stated(self.layer, self.penalty, v)


class UnrolledProgram(nn.Module):
    def __init__(self):
        super().__init__()
        self.steps, _ = unrolled()["qp"]

    def forward(self, v):
        return self.steps(c=v)


class Program(nn.Module):
    def __init__(self, name, **options):
        super().__init__()
        self.layer, self.name = CASES[name].layer(**options), name

    def forward(self, v):
        return CASES[self.name].call(self.layer, v)


def programs():
    """Between them they call every op that can be exported."""
    made = {name: Program(name) for name in ("tv", "qp", "svm")}
    for name in list(made):
        schedule = _learned().requires_grad_(False)
        made[f"{name}_learned"] = Program(name, tol=0, schedule=schedule)
    made["tv_bounded"], made["tv_fixed"] = Program("tv"), Program("tv", tol=0, max_iter=9)
    made["tv_bounded"].layer = torchpd.TVDenoise((0.1, 0.3), method="chains", lower=-0.5, upper=0.7)
    made["unrolled_fixed"] = UnrolledProgram()
    return made | {name: StatedProgram(name) for name in ("sum", "tgv", "model")}


def with_gradient(function):
    v = stored_input().requires_grad_()
    output = function(v)
    return output.detach(), torch.autograd.grad(output.square().sum(), v)[0]
