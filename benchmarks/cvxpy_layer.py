"""`CvxpyLayer` against cvxpylayers: forward plus backward, float64, batch 32."""

import contextlib
import io
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch

import torchpd

from .cvxpy_models import MODELS, by_clarabel, made
from .harness import extra_peak_megabytes, in_new_process, milliseconds, print_table, race
from .scoreboard import record

CHECKED = 4  # problems per batch that the reference solves
RIGHT = 1e-3  # a peer whose x is further off is not timed
STEP = 1e-4  # of the central differences, relative to each entry


def by_scs(model, values, sample):
    """Clarabel's x is only good to the square root of its gap on curved cones."""
    by_clarabel(model, values, sample)
    model.problem.solve(cp.SCS, eps=1e-11, max_iters=200_000)
    return torch.tensor(model.variables[0].value)


class Reference:
    """x of the first problems, and the slope of a loss on them along one direction."""

    def __init__(self, model):
        generator = torch.Generator().manual_seed(0)

        def noise(like):
            return torch.randn(like.shape, generator=generator, dtype=like.dtype)

        def solved(step):
            values = [v + step * move for v, move in zip(model.values, self.moves, strict=True)]
            return torch.stack([by_scs(model, values, sample) for sample in range(CHECKED)])

        self.moves = [noise(value) * value for value in model.values]
        self.x = solved(0)
        self.change = (solved(STEP) - solved(-STEP)) / (2 * STEP)

    def errors(self, layer, values):
        """The largest error of x, and the relative error of its change along the direction."""
        x = layer(*values)[0][:CHECKED].cpu()
        grads = torch.autograd.grad((x * self.change).sum(), values)
        slope = sum((g.cpu() * move).sum() for g, move in zip(grads, self.moves, strict=True))
        return (x - self.x).abs().max().item(), abs(slope / self.change.square().sum() - 1).item()


def peer(model, solver="DIFFCP", **keywords):
    """cvxpylayers. Its solver is named, since its default differs between releases."""
    from cvxpylayers.torch import CvxpyLayer

    return CvxpyLayer(*model[:3], solver=solver, **keywords)


def moreau_settings(device):
    common = {"device": device.type}
    yield common
    yield common | {"solver": "active_set"}
    for method in ("qdldl", "faer"):
        yield common | {"solver": "ipm", "ipm_settings": {"direct_solve_method": method}}


def training_step(layer, values):
    def step():
        x = layer(*values)
        x = x[0] if isinstance(x, tuple | list) else x
        return torch.autograd.grad(x.square().sum(), values, allow_unused=True)

    return step


@contextlib.contextmanager
def tolerating_failure():
    """A panic in Rust arrives as no `Exception`."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise


def row(name, device):
    model = made(MODELS[name])
    reference, values = Reference(model), [v.to(device).requires_grad_() for v in model.values]
    layers = {"torchpd": torchpd.CvxpyLayer(*model[:3]).to(device), "SCS": peer(model)}
    errors = {key: reference.errors(layer, values) for key, layer in layers.items()}
    remark = "fails"
    for index, settings in enumerate(moreau_settings(device)):
        with tolerating_failure():  # not every setting takes every cone
            layer = peer(model, solver="MOREAU", solver_args=settings)
            errors[index], remark = reference.errors(layer, values), "wrong answer"
            layers |= {index: layer} if errors[index][0] <= RIGHT else {}
    times = race({key: training_step(layer, values) for key, layer in layers.items()}, device)
    best = min((key for key in times if isinstance(key, int)), key=times.get, default=None)

    def cell(key, title):
        ratio = record("CvxpyLayer", name, title, times[key] / times["torchpd"])
        return f"{milliseconds(times[key])} ({ratio}×)"

    def shown(key):
        return " / ".join(f"{error:.0e}" for error in errors[key])

    moreau = [remark, ""] if best is None else [cell(best, "Moreau"), shown(best)]
    ours = [milliseconds(times["torchpd"]), shown("torchpd")]
    return [name, *ours, cell("SCS", "cvxpylayers"), shown("SCS"), *moreau]


def quiet_row(name, device):
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", torchpd.ConvergenceWarning)
        return row(name, device)


def matrix_parameter(n):
    x, A, b = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x))), [A, b], [x]


def sparse_model(n):
    x, signal, weight = cp.Variable(n), cp.Parameter(n), cp.Parameter(nonneg=True)
    D = scipy.sparse.diags([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    cost = cp.sum_squares(x - signal) + weight * cp.norm1(D @ x)
    return cp.Problem(cp.Minimize(cost), [x >= 0]), [signal, weight], [x]


def build_seconds(builder, n):
    torchpd.CvxpyLayer(*builder(3))  # pays for the imports
    start = time.perf_counter()
    torchpd.CvxpyLayer(*builder(n))
    return time.perf_counter() - start


def build_megabytes(builder, n):
    return extra_peak_megabytes(lambda: build_seconds(builder, n), torch.device("cpu"))


def build_row(title, builder, n):
    seconds, megabytes = (
        in_new_process(f"from {__name__} import *; print({measure}({builder.__name__}, {n}))")
        for measure in ("build_seconds", "build_megabytes")
    )
    return [title.format(n=n), milliseconds(seconds), f"{megabytes:.0f} MB"]


def tables(device):
    errors = "error of x / gradient"
    header = ["model", "torchpd", errors, "cvxpylayers", errors, "with Moreau", errors]
    print_table("CVXPY models", header, (quiet_row(name, device) for name in MODELS))
    builds = [("lasso with a {n:,}×{n:,} parameter", matrix_parameter, n) for n in (300, 1000)]
    builds += [("sparse, {n:,} variables", sparse_model, n) for n in (5000, 50_000)]
    print_table("Building a layer", ["model", "time", "memory"], (build_row(*b) for b in builds))
