"""A small problem for each layer and each kind of step: the layer, what is fixed, and the call."""

import math

import cvxpy as cp
import torch
from versions import BUILDS_MODELS

import torchpd
from torchpd.operators import Convolution, Dense, FiniteDifference, Function, Mask
from torchpd.terms import (
    L1,
    Box,
    Equal,
    GroupL2,
    LeastSquares,
    Logistic,
    NegativeEntropy,
    Quadratic,
    Simplex,
    SquaredDistance,
)


def normal(*shape, seed=0):
    generator = torch.Generator("cpu").manual_seed(seed + sum(shape))
    return torch.randn(shape, generator=generator, device="cpu").to(torch.get_default_device())


def definite(n):
    return normal(n, n) @ normal(n, n).T / n + torch.eye(n) / 4


def image(*batch):
    steps = (torch.arange(8)[:, None] > 3) + (torch.arange(9) > 5) / 2
    return steps + 0.1 * normal(*batch, 8, 9)


def blur(**keywords):
    return Convolution(torch.tensor([[0.0, 2, 1], [2, 20, 3], [1, 2, 1]]) / 32, **keywords)


def qp():
    lower = torch.tensor([-0.3, -math.inf] * 3)
    fixed = {"Q": definite(6), "A": normal(2, 6), "lower": lower, "upper": math.inf}
    return torchpd.QP(), fixed, {"c": normal(3, 6), "b": normal(3, 2) / 4}


def qp_with_inequalities():
    given = {"c": normal(3, 6), "h": normal(3, 4).abs(), "upper": normal(3, 6, seed=1).abs()}
    return torchpd.QP(), {"Q": definite(6), "G": normal(4, 6)}, given


def qp_per_sample():
    Q = normal(3, 5, 5) @ normal(3, 5, 5).mT + torch.eye(5)
    given = {"Q": Q, "c": normal(3, 5), "A": normal(3, 1, 5), "b": 0.1, "lower": -0.2}
    return torchpd.QP(), {}, given


def linear_program():
    """With a repeated equality."""
    fixed = {"Q": torch.zeros(5, 5), "A": torch.ones(2, 5), "b": 1.0, "lower": 0.0}
    return torchpd.QP(), fixed, {"c": normal(3, 5)}


def svm():
    labels = normal(3, 12).sign()
    layer = torchpd.ElasticNetSVM(0.02, 0.3, learn_l2=True)
    return layer, {"features": normal(12, 4)}, {"labels": labels}


def svm_per_sample():
    given = {"features": normal(3, 11, 4), "labels": normal(3, 11).sign()}
    return torchpd.ElasticNetSVM(0.02, 0.05, intercept=True), {}, given


def _model(cost, constraints, shape=(4,)):
    x, p = cp.Variable(shape), cp.Parameter(shape, name="p")
    problem = cp.Problem(cp.Minimize(cost(x, p)), constraints(x))
    return torchpd.CvxpyLayer(problem, [p], [x]), {}, {"p": normal(3, *shape)}


def _distance(x, p):
    return cp.sum_squares(x - p)


def second_order():
    return _model(lambda x, p: p @ x, lambda x: [cp.sum(x) == 1, x >= 0, cp.norm(x) <= 0.7])


def rotated():
    return _model(lambda x, p: p @ x, lambda x: [cp.sum(x) == 1, cp.sum_squares(x) <= 0.4])


def exponential():
    return _model(lambda x, p: p @ x - cp.sum(cp.entr(x)), lambda x: [cp.sum(x) == 1])


def power():
    return _model(_distance, lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3)])


def semidefinite():
    return _model(_distance, lambda x: [x == x.T, x >> 0, cp.diag(x) == 1], (3, 3))


def model_with_a_matrix():
    x, A, b = cp.Variable(4), cp.Parameter((9, 4), name="A"), cp.Parameter(9, name="b")
    limit = cp.sum(x) <= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)), [limit])
    layer = torchpd.CvxpyLayer(problem, [A, b], [x, limit.dual_variables[0]])
    return layer, {"A": normal(9, 4)}, {"b": normal(3, 9)}


def denoising():
    return torchpd.TVDenoise(0.1, learn_weight=True), {}, {"input": image(3)}


def isotropic_denoising():
    layer = torchpd.TVDenoise(1, isotropic=True, boundary="neumann", couple_channels=True, upper=1)
    return layer, {}, {"input": image(3, 2), "weight": (0.1, normal(3, 1, 8, 9).abs() / 10)}


def complex_denoising():
    return torchpd.TVDenoise(0.1), {}, {"input": torch.complex(image(3), image(3).flip(-1))}


def deblurring():
    layer = torchpd.TVReconstruct(0.02, isotropic=True, learn_weight=True)
    return layer, {"operator": blur()}, {"measured": image(3)}


def deblurring_with_borders():
    layer = torchpd.TVReconstruct(0.02, boundary="neumann", lower=0.0)
    return layer, {"operator": blur(boundary="zeros")}, {"measured": image(3)}


def counts():
    layer = torchpd.TVReconstruct(0.2, loss="poisson")
    return layer, {"operator": blur()}, {"measured": (8 * image(3).abs() + 2).round()}


def robust_inpainting():
    layer, mask = torchpd.TVReconstruct(0.3, loss="l1", isotropic=True), normal(8, 9) > -1.5
    return layer, {}, {"measured": image(3), "operator": Mask(mask)}


def fourier_samples():
    gains = 0.5 + normal(8, 9).sigmoid()
    K = Function(
        lambda x: gains * torch.fft.fft2(x, norm="ortho"),
        lambda y: torch.fft.ifft2(gains * y, norm="ortho"),
        input_ndim=2,
    )
    return torchpd.TVReconstruct(0.05), {"operator": K}, {"measured": K(image(3))}


def tgv():
    return torchpd.TGVDenoise(0.1, boundary="neumann", learn_ratio=True), {}, {"input": image(3)}


def _sum(objective):
    return torchpd.Minimize(), {}, {"objective": objective}


def four_terms():
    variation = GroupL2(0.02, dim=-3) @ FiniteDifference()
    return _sum(SquaredDistance(image(3)) @ blur() + variation + L1(0.01) + Box(0, 1))


def lasso():
    return _sum(LeastSquares(normal(9, 5), normal(3, 9)) + L1(0.5))


def logistic():
    fit = Logistic(normal(3, 9, 4), normal(3, 9).sign())
    return _sum(fit + SquaredDistance() + GroupL2(0.3) + Equal(0.2) @ Dense(torch.ones(1, 4)))


def projection():
    return _sum(SquaredDistance(normal(3, 6)) + Simplex() + NegativeEntropy(0.1))


def lalm():
    fixed = {"f": Quadratic(definite(6), normal(6)), "g": Box(-0.5, 0.5), "A": normal(2, 6)}
    return torchpd.LALM(), fixed, {"b": normal(3, 2) / 4}


def ladmm():
    fixed = {"f": L1(0.1), "B": -1, "C": FiniteDifference()}
    return torchpd.LADMM(), fixed, {"g": SquaredDistance(image(3))}


def ladmm_with_two_matrices():
    terms = {"f": L1(0.3), "g": SquaredDistance(normal(5))}
    return torchpd.LADMM(), terms | {"B": normal(4, 3), "C": normal(4, 5)}, {"b": normal(3, 4)}


EXPLICIT = [qp, qp_with_inequalities, qp_per_sample, linear_program, svm, svm_per_sample]
if BUILDS_MODELS:
    EXPLICIT += [second_order, rotated, exponential, power, semidefinite, model_with_a_matrix]
EXPLICIT += [lasso, logistic, lalm, ladmm_with_two_matrices]
LINEARIZED = [denoising, isotropic_denoising, complex_denoising, deblurring]
LINEARIZED += [deblurring_with_borders, counts, robust_inpainting, fourier_samples, tgv]
LINEARIZED += [four_terms, projection, ladmm]
CASES = EXPLICIT + LINEARIZED


def exact(layer, fixed, given):
    if isinstance(layer, torchpd.CvxpyLayer):
        return layer.solve(*(fixed | given).values())
    return layer.solve(**fixed, **given)


def flat(value):
    """One real vector per problem."""
    parts = value if isinstance(value, tuple) else (value,)
    parts = [torch.view_as_real(p) if p.is_complex() else p for p in parts]
    return torch.cat([part.reshape(3, -1) for part in parts], -1)


def error(found, expected):
    return ((flat(found) - flat(expected)).norm(dim=1) / flat(expected).norm(dim=1)).max().item()
