"""A problem for each layer and route, with what `restated` must know to state it another way."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchpd
from torchpd.operators import Convolution, Dense, FiniteDifference
from torchpd.terms import (
    L1,
    Box,
    Equal,
    GroupL2,
    Huber,
    LeastSquares,
    Prox,
    Quadratic,
    SquaredDistance,
)

FAR = 100.0  # a bound that is never met, or a spike past which nothing else changes


class Datum(NamedTuple):
    """With x in units L and the objective in units C, this is in units L**length · C**cost."""

    value: np.ndarray
    length: float = 1
    cost: float = 0
    shift: float | np.ndarray | None = None  # its change when 1 is added to x
    role: str = "own"  # "own" has a batch dimension; a "matrix" or a "number" is shared
    learned: bool = True


class Accuracy(NamedTuple):
    """The manual's defaults in float32 and float64, and the options of a reference."""

    tol: tuple[float, float]
    backward_tol: tuple[float, float]
    tight: dict
    is_gap: bool = False


DENOISING = Accuracy((1e-5, 1e-7), (3e-3, 1e-5), {"tol": 1e-11, "backward_tol": 1e-6}, True)
RECONSTRUCTION = Accuracy((1e-4, 1e-6), (1e-2, 1e-3), {"tol": 1e-8, "backward_tol": 1e-4})
PROGRAMS = Accuracy((1e-6, 1e-9), (1e-4, 1e-7), {})
SUMS = Accuracy((1e-5, 1e-7), (1e-3, 1e-4), {"tol": 1e-9, "backward_tol": 1e-5})
BLOCKS = Accuracy((1e-5, 1e-9), (1e-3, 1e-7), {"tol": 1e-12})


class Case(NamedTuple):
    """`draw` returns the data by name. The first is the signal, and all are of order 1."""

    layer: Callable
    draw: Callable
    state: Callable  # from the data to the arguments and keywords of `solve`
    accuracy: Accuracy
    traits: str = ""
    outlier: str | None = None  # the datum whose last entry may as well be huge
    infeasible: str | None = None  # the datum that cannot be met at −1000
    route: str | None = None  # words of `explain`

    def has(self, trait):
        """The traits:

        large: it has a real size too.
        offset: x follows a shift of the data.
        cost: the objective's units are free, and not the square of x's.
        curved: it has Euclidean norms of differences, whose gradients the manual calls rough.
        opaque: a callable or a sparse tensor breaks the graph.
        sparse: `torch.func` cannot transform its matrices.
        unitless: its terms hold constants, so it has no other units.
        """
        return trait in self.traits.split()


def single(value):
    """Rounded so that both dtypes hold it."""
    return np.asarray(value, np.float32).astype(float)


class Draw:
    KINDS = ("Gaussian", "Gaussian", "8-bit", "ties")

    def __init__(self, rng, kind, batch, large):
        self.rng, self.kind, self.batch, self.large = rng, kind, batch, large

    def numbers(self, *shape):
        if self.kind == "ties":
            return self.rng.integers(-1, 3, shape).astype(float)
        found = self.rng.normal(size=shape)
        return np.round(32 * found) / 32 if self.kind == "8-bit" else found

    def vector(self, *shape):
        return self.numbers(self.batch, *shape)

    def matrix(self, rows, columns):
        return self.numbers(rows, columns) / 2 ** np.round(np.log2(max(rows, columns)) / 2)

    def photo(self, *shape):
        """Shaded patches with sharp edges, in noise."""
        if self.kind == "ties":
            return self.rng.integers(0, 4, (self.batch, *shape)) / 4
        grid = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in shape), indexing="ij"), -1)
        found = np.zeros((self.batch, *shape))
        for image in found:
            for radius in (9, 0.45, 0.3, 0.2, 0.15, 0.1):
                away = grid - self.rng.random(len(shape))
                shade = self.rng.uniform(0.2, 0.8) + away @ self.rng.uniform(-0.3, 0.3, len(shape))
                np.copyto(image, shade, where=np.linalg.norm(away, axis=-1) < radius)
        found += 0.1 * self.rng.normal(size=found.shape)
        return np.round(255 * found.clip(0, 1)) / 255 if self.kind == "8-bit" else found

    def weight(self, value, *shape):
        """Of an l1 term: shared, per problem or, where a shape has several entries, per entry."""
        form = self.rng.integers(3 if np.prod(shape) > 1 and not self.large else 2)
        if self.kind == "ties":
            value = 2 ** np.floor(np.log2(value))
        if form == 0:
            return Datum(np.array(value), -1, 1, role="number")
        factors = self.rng.integers(2, 5, (self.batch, *(n if form == 2 else 1 for n in shape)))
        return Datum(value * factors / 4, -1, 1)


def _signal(draw, tiny=(6, 7), large=(256, 256), weights=(0.1, 0.3), maps=True):
    shape = large if draw.large else tiny
    weight = draw.rng.choice(weights) if draw.large else 0.08
    return {
        "y": Datum(draw.photo(*shape), shift=1.0),
        "weight": draw.weight(weight, *(shape if maps else [1] * len(shape))),
    }


_series = partial(_signal, tiny=(16,), large=(4000,), maps=False)
_image = partial(_signal, weights=(0.1,), maps=False)


def _blurred(draw):
    kernel = np.array([[0, 2, 1], [2, 20, 3], [1, 2, 1]]) / 32  # invertible, so x is unique
    return _image(draw) | {"kernel": Datum(kernel, 0, role="matrix")}


def _regression(draw):
    rows, columns = (300, 600) if draw.large else (8, 5)
    A = draw.matrix(rows, columns) + np.eye(rows, columns)
    return {
        "b": Datum(draw.vector(rows), 0, 0.5),
        "A": Datum(A, -1, 0.5, role="matrix"),
        "weight": draw.weight(0.5, 1),
    }


def _tasks(draw):
    rows, columns = (100, 300) if draw.large else (4, 5)
    return {
        "Y": Datum(draw.vector(3, rows), 0, 0.5),
        "A": Datum(draw.numbers(rows, columns), -1, 0.5, role="matrix"),
        "weight": draw.weight(5.0 if draw.large else 1.0, 1, 1),
    }


def _program(draw, size=5, band=5, inequalities=True):
    """Feasible, with rows that ties make active without a multiplier."""
    size = 1000 if draw.large else size

    def banded(rows, stride):
        distance = np.arange(size) - stride * np.arange(rows)[:, None]
        return single(draw.numbers(rows, size) * (abs(distance) < band) / 4 + (distance == 0))

    R, A, G = banded(size, 1), banded(size // 4, 4), banded(size // 2, 2)[:, ::-1]
    Q, inside = single(R.T @ R + np.eye(size) / 2), draw.vector(size).clip(-2, 2) / 4
    h = inside @ G.T + abs(draw.vector(len(G))) / 2
    data = {
        "c": Datum(draw.vector(size), -1, 1, -Q.sum(1)),
        "Q": Datum(Q, -2, 1, role="matrix"),
        "A": Datum(A, 0, role="matrix"),
        "b": Datum(inside @ A.T, shift=A.sum(1)),
        "lower": Datum(np.full_like(inside, -0.75), shift=1.0),
        "upper": Datum(np.ones_like(inside), shift=1.0),
    }
    rows = {"G": Datum(G, 0, role="matrix"), "h": Datum(h, shift=G.sum(1))}
    return data | rows if inequalities else data


_boxed = partial(_program, inequalities=False)
_banded = partial(_program, size=40, band=2)


def _sparse(**data):
    return (), data | {name: data[name].to_sparse() for name in "QAG"}


def _samples(draw):
    labels = np.tile([1.0, -1.0], (draw.batch, 5))
    return {
        "features": Datum(draw.vector(10, 4) + labels[..., None] / 2, -1),
        "labels": Datum(labels, 0, learned=False),
        "l1": draw.weight(0.07)._replace(cost=0),
        "l2": draw.weight(0.3)._replace(length=-2, cost=0),
    }


def _lasso_model(**options):
    x, A, b, upper = cp.Variable(5), cp.Parameter((8, 5)), cp.Parameter(8), cp.Parameter(5)
    weight, lower = cp.Parameter(1, nonneg=True), cp.Parameter(5)
    cost = cp.sum_squares(A @ x - b) / 2 + cp.sum(weight * cp.norm1(x))
    problem = cp.Problem(cp.Minimize(cost), [x >= lower, x <= upper])
    return torchpd.CvxpyLayer(problem, [b, A, weight, lower, upper], [x], **options)


def _bounded_regression(draw):
    data, ones = _regression(draw), np.ones((draw.batch, 5))
    weight = Datum(np.array([0.25]), -1, 1, role="matrix")
    return data | {"weight": weight, "lower": Datum(-ones / 2), "upper": Datum(ones)}


def _cone_model(exponential, **options):
    x, y, A = cp.Variable(5), cp.Parameter(5), cp.Parameter((3, 5))
    center, radius = cp.Parameter(3), cp.Parameter(1)
    distance = cp.sum(cp.kl_div(A @ x, center)) if exponential else cp.norm(A @ x - center)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2), [distance <= radius])
    return torchpd.CvxpyLayer(problem, [y, A, center, radius], [x], **options)


def _ball(draw):
    A = single(draw.matrix(3, 5) / 2 + np.eye(3, 5))
    return {
        "y": Datum(draw.vector(5), shift=1.0),
        "A": Datum(A, 0, role="matrix"),
        "center": Datum(0.5 + abs(draw.vector(3)), shift=A.sum(1)),
        "radius": Datum(np.full((draw.batch, 1), 0.5)),
    }


def _in_order(**data):
    return tuple(data.values()), {}


def _by_name(**data):
    return (), data


def _deblurring(y, weight, kernel):
    return (y, Convolution(kernel), weight), {}


def _per_axis(weight):
    return weight.unsqueeze(-3) if weight.ndim else weight


def _sum(objective):
    return lambda **data: ((objective(**data),), {})


D, D1 = FiniteDifference(), FiniteDifference(1, boundary="neumann")


@_sum
def _tv_sum(y, weight):
    return SquaredDistance(y) + L1(_per_axis(weight)) @ D


@_sum
def _series_sum(y, weight):
    return SquaredDistance(y) + L1(weight[..., None] if weight.ndim else weight) @ D1


@_sum
def _deblurring_sum(y, weight, kernel):
    return SquaredDistance(y) @ Convolution(kernel) + GroupL2(_per_axis(weight), dim=-3) @ D


@_sum
def _two_fits(y, weight, kernel):
    fit = SquaredDistance(y) + _own_l1(weight / 4, 2).shifted(y) @ Convolution(kernel)
    return fit + GroupL2(_per_axis(weight) / 2, dim=-3) @ D


@_sum
def _trend(y, weight):
    bends = torch.eye(y.shape[-1], dtype=y.dtype).diff(n=2, dim=0)
    return SquaredDistance(y) + L1(weight) @ Dense(bends)


@_sum
def _lasso(b, A, weight):
    return LeastSquares(A, b) + L1(weight)


@_sum
def _robust(b, A, weight):
    return Huber(A, b) + SquaredDistance() + L1(weight)


@_sum
def _group_lasso(Y, A, weight):
    return SquaredDistance(Y) @ Dense(A) + GroupL2(weight, dim=-2)


@_sum
def _program_sum(c, Q, A, b, lower, upper):
    return Quadratic(Q, c) + Equal(b) @ Dense(A) + Box(lower, upper)


def _own_l1(weight, ndim=1):
    """A callable keeps a tiny problem off the cone route."""
    return Prox(
        lambda v, step: v - v.clamp(-weight * step, weight * step),
        value=lambda x: (weight * x.abs()).flatten(-ndim).sum(-1),
        separable=True,
        ndim=ndim,
    )


@_sum
def _own_lasso(b, A, weight):
    return LeastSquares(A, b) + _own_l1(weight)


@_sum
def _own_priors(b, A, weight):
    return LeastSquares(A, b) + _own_l1(weight) + L1(weight / 4) @ Dense(A.new_ones(1, 5))


def _lalm(c, Q, A, b, lower, upper):
    return (Quadratic(Q, c), Box(lower, upper), A, b), {}


def _ladmm_lasso(b, A, weight):
    return (), {"f": L1(weight), "g": LeastSquares(A, b), "B": -1, "C": 1}


def _ladmm_tv(y, weight):
    return (), {"f": L1(_per_axis(weight)), "g": SquaredDistance(y), "B": -1, "C": D}


TV, TGV = partial(torchpd.TVDenoise, 1.0), partial(torchpd.TGVDenoise, 1.0)
RECONSTRUCT, SVM = partial(torchpd.TVReconstruct, 1.0), partial(torchpd.ElasticNetSVM, 1.0, 1.0)
QP, LALM, LADMM = torchpd.QP, torchpd.LALM, torchpd.LADMM


def _minimize(draw, state, route, traits, **keywords):
    accuracy = SUMS._replace(is_gap=route == "TVDenoise")  # which brings its own measure
    return Case(torchpd.Minimize, draw, state, accuracy, traits, route=route, **keywords)


CASES = {
    "TV": Case(TV, _signal, _in_order, DENOISING, "large offset", "y"),
    "QP": Case(QP, _program, _by_name, PROGRAMS, "cost offset", "h", "h"),
    "TGV": Case(TGV, _image, _in_order, SUMS, "large offset curved", "y"),
    "sum, lasso": _minimize(_regression, _lasso, "interior-point", "large cost"),
    "isotropic TV": Case(
        partial(TV, isotropic=True, boundary="neumann"),
        *(_image, _in_order, DENOISING, "large offset curved", "y"),
    ),
    "CVXPY": Case(_lasso_model, _bounded_regression, _in_order, PROGRAMS, "cost", "upper", "upper"),
    "sum, TV": _minimize(_signal, _tv_sum, "TVDenoise", "large offset", outlier="y"),
    "SVM": Case(SVM, _samples, _by_name, PROGRAMS),
    "deblurring": Case(RECONSTRUCT, _blurred, _deblurring, RECONSTRUCTION, "large offset"),
    "LALM": Case(LALM, _boxed, _lalm, BLOCKS, "cost offset", "upper", "b"),
    "sum, trend": _minimize(_series, _trend, "interior-point", "offset"),
    "1-D TV": Case(partial(TV, ndim=1), _series, _in_order, DENOISING, "large offset", "y"),
    "sum, groups": _minimize(_tasks, _group_lasso, None, "large cost"),
    "sparse QP": Case(QP, _banded, _sparse, PROGRAMS, "large cost offset opaque sparse", "h", "h"),
    "sum, own prox": _minimize(_regression, _own_lasso, "Algorithm 1", "cost opaque"),
    "CVXPY, ball": Case(
        partial(_cone_model, False), _ball, _in_order, PROGRAMS, "offset", infeasible="radius"
    ),
    "sum, 1-D TV": _minimize(_series, _series_sum, "TVDenoise", "large offset", outlier="y"),
    "LADMM, lasso": Case(LADMM, _regression, _ladmm_lasso, BLOCKS, "large cost"),
    "sum, two fits": _minimize(_blurred, _two_fits, "matrix-free", "large offset curved opaque"),
    "sum, program": _minimize(
        _boxed, _program_sum, "interior-point", "cost offset", outlier="upper", infeasible="b"
    ),
    "sum, deblurring": _minimize(_blurred, _deblurring_sum, "TVReconstruct", "offset curved"),
    "CVXPY, entropy": Case(
        partial(_cone_model, True), _ball, _in_order, PROGRAMS, infeasible="radius"
    ),
    "sum, own priors": _minimize(_regression, _own_priors, "Algorithm 2, with", "cost opaque"),
    "LADMM, TV": Case(LADMM, _image, _ladmm_tv, BLOCKS._replace(is_gap=True), "offset", "y"),
    "sum, Huber": _minimize(_regression, _robust, "interior-point", "unitless", outlier="b"),
}
