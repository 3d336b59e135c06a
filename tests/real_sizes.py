"""Solves at real sizes whose iterates every release must keep.

Run as a script, it stores those of the torchpd that it imports, in that release's fixtures.
"""

import functools
from pathlib import Path

import numpy as np
import torch

import torchpd
from torchpd import operators, terms
from torchpd.schedules import Accelerated, Constant, Learned

SAMPLES = 400  # entries that are stored of each result


def noise(*shape):
    """NumPy promises never to change this generator's numbers."""
    return torch.tensor(np.random.RandomState(sum(shape)).standard_normal(shape))


def picture(*shape):
    """Edges, a ramp and noise, in 256 grey levels."""
    rows, columns = (torch.linspace(0, 1, size, dtype=torch.float64) for size in shape[-2:])
    disk = (rows[:, None] - 0.4) ** 2 + (columns - 0.6) ** 2 < 0.08
    return ((0.5 * disk + 0.3 * columns + 0.1 * noise(*shape)) * 255).round() / 255


def learned():
    schedule = Learned(8)
    for parameter, values in zip(schedule.parameters(), noise(4, 8), strict=True):
        parameter.data = 0.1 * values.to(parameter)
    return schedule


def blur():
    kernel = torch.tensor([1.0, 4, 6, 4, 1], dtype=torch.float64) / 16
    return operators.Convolution(kernel.outer(kernel))


def denoising(options, input, **keywords):
    return torchpd.TVDenoise(0.1, **keywords, **options).solve(input)


def deblurring(options, input, **keywords):
    return torchpd.TVReconstruct(0.01, **keywords, **options).solve(blur()(input), blur())


def quadratic_program(options, c):
    root, x = noise(60, 60), noise(60) / 4
    Q, A, G = root @ root.T / 60 + 0.1 * torch.eye(60), noise(12, 60), noise(50, 60)
    rows = {"A": A, "b": A @ x, "G": G, "h": G @ x + 0.5}
    return torchpd.QP(**options).solve(Q, c, **rows, lower=-1, upper=1)


def support_vectors(options, features):
    labels = (features.detach()[..., :3].sum(-1) + noise(80)).sign()
    return torchpd.ElasticNetSVM(0.02, 0.1, **options).solve(features, labels)


def lasso_under_equalities(options, b):
    fit, A = terms.LeastSquares(noise(70, 100) / 8, b), noise(10, 100) / 8
    return torchpd.LALM(**options).solve(fit, terms.L1(0.1), A, b[..., :10] / 4)


def trend_filter(options, series):
    D = torch.eye(series.shape[-1], dtype=series.dtype).diff(n=2, dim=0)
    fit = terms.SquaredDistance(series)
    return torchpd.LADMM(**options).solve(terms.L1(0.5), fit, B=-1, C=D)


def sum_with_one_prox(options, b):
    fit = terms.LeastSquares(noise(70, 100) / 8, b)
    total = terms.Equal(b[..., :1]) @ operators.Dense(torch.ones(1, 100, dtype=b.dtype))
    return torchpd.Minimize(**options).solve(fit + terms.L1(0.1) + total)


def sum_with_three_proxes(options, b):
    D = operators.Dense(torch.eye(100, dtype=b.dtype).diff(dim=0))
    fit = terms.Huber(noise(70, 100) / 8, b, delta=0.5)
    priors = terms.L1(0.05) + terms.L1(0.2) @ D + terms.Box(-1.0, 1.0)
    return torchpd.Minimize(**options).solve(fit + priors)


def sum_on_images(options, input):
    D = operators.FiniteDifference()
    priors = 0.01 * terms.GroupL2(dim=-3) @ D + terms.L1(0.003) @ (D.T @ D) + terms.Box(0.0, 1.0)
    return torchpd.Minimize(**options).solve(terms.SquaredDistance(input) @ blur() + priors)


def second_order(options, input):
    return torchpd.TGVDenoise(0.1, **options).solve(input)


def portfolio(options, returns):
    import cvxpy as cp

    x, mean = cp.Variable(30), cp.Parameter(30)
    limits = [cp.sum(x) == 1, x >= 0, cp.norm(noise(30, 30).numpy(force=True) @ x) <= 1.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - mean @ x), limits)
    return torchpd.CvxpyLayer(problem, [mean], [x], **options).solve(returns)


# The solve, and what makes its input.
PROBLEMS = {
    "tv": (denoising, picture, 2, 3, 96, 128),
    "tv, isotropic": (
        functools.partial(denoising, isotropic=True, boundary="neumann"),
        *(picture, 2, 3, 96, 128),
    ),
    "tv, series": (functools.partial(denoising, ndim=1, boundary="neumann"), picture, 4, 3000),
    "tv, volume": (functools.partial(denoising, ndim=3), picture, 20, 24, 28),
    "deblurring": (deblurring, picture, 2, 48, 64),
    "deblurring, proximal": (functools.partial(deblurring, method="proximal"), picture, 2, 48, 64),
    "qp": (quadratic_program, noise, 8, 60),
    "svm": (support_vectors, noise, 3, 80, 40),
    "lalm": (lasso_under_equalities, noise, 4, 70),
    "ladmm": (trend_filter, picture, 4, 150),
    "blocks, one prox": (sum_with_one_prox, noise, 4, 70),
    "blocks, three proxes": (sum_with_three_proxes, noise, 4, 70),
    "sum on images": (sum_on_images, picture, 2, 48, 64),
    "tgv": (second_order, picture, 2, 1, 40, 48),
    "model": (portfolio, noise, 4, 30),
}
MODES = {
    "fixed": lambda: {"tol": 0, "max_iter": 60},
    "learned": lambda: {"tol": 0, "schedule": learned(), "backward": "unrolled"},
    "learned with tol": lambda: {"tol": 1e-2, "schedule": learned(), "backward": "unrolled"},
    "frozen with tol": lambda: {"tol": 1e-3, "schedule": learned().requires_grad_(False)},
    "constant": lambda: {"tol": 0, "max_iter": 30, "schedule": Constant()},
    "accelerated": lambda: {"tol": 0, "max_iter": 30, "schedule": Accelerated()},
}
# `Accelerated` needs a strongly convex objective in Algorithm 2.
NOT_STRONGLY_CONVEX = "deblurring", "blocks, three proxes", "sum on images", "tgv", "model"
CASES = [
    (problem, mode)
    for problem in PROBLEMS
    for mode in MODES
    if not (mode == "accelerated" and problem in NOT_STRONGLY_CONVEX)
]


def sample(tensor):
    return tensor.detach().flatten()[:: tensor.numel() // SAMPLES | 1].clone()


def results(problem, mode):
    """Samples of x and of a gradient, and the iterations."""
    solve, make, *shape = PROBLEMS[problem]
    input = make(*shape).requires_grad_()
    found = solve(MODES[mode](), input)
    x = found.x[-1] if isinstance(found.x, tuple | list) else found.x
    (gradient,) = torch.autograd.grad((x * noise(*x.shape)).sum(), input)
    return sample(x), sample(gradient), found.iterations.clone()


if __name__ == "__main__":
    stored = {case: results(*case) for case in CASES}
    path = Path(__file__).parent / "fixtures" / torchpd.__version__ / "real_sizes.pt"
    with path.open("xb") as file:  # a release's fixtures are never made twice
        torch.save(stored, file)
