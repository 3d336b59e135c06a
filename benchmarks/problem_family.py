"""Seeded imaging, regression and control problems for LALM and LADMM, with CVXPY's answers.

Each builder takes a `Draw`, whose `scale` multiplies the data and so the solution.
"""

import contextlib
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import skimage.data
import torch
from torch.nn.functional import one_hot

from torchpd import LADMM, LALM, operators, terms

D = operators.FiniteDifference(boundary="neumann")
FAMILY = {}


class Draw:
    def __init__(self, seed=0, scale=1.0, dtype=torch.float64, size=24):
        self.rng, self.scale, self.dtype, self.size = (
            np.random.default_rng(seed),
            scale,
            dtype,
            size,
        )

    def tensor(self, values):
        """Numbers that float32 holds, so that both dtypes get the same problem."""
        return torch.as_tensor(values, dtype=torch.float32).to(self.dtype, copy=True)

    def normal(self, *shape):
        return self.tensor(self.rng.normal(size=shape))

    def log_uniform(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def photo(self, noise=0.1):
        whole = getattr(skimage.data, self.rng.choice(["camera", "coins", "brick"]))() / 255
        top, left = (self.rng.integers(0, length - self.size) for length in whole.shape)
        crop = whole[top : top + self.size, left : left + self.size]
        return self.tensor(self.scale * (crop + noise * self.rng.normal(size=crop.shape)))

    def regression(self, rows, columns):
        """Correlated features, and the noisy response of a few of them."""
        shared = self.rng.uniform(0, 1) * self.rng.normal(size=(rows, 1))
        features = self.rng.normal(size=(rows, columns)) + shared
        response = features[:, :4] @ self.rng.normal(size=4) + 0.3 * self.rng.normal(size=rows)
        return self.tensor(features), self.tensor(self.scale * response)

    def dynamics(self, horizon=10, states=4, inputs=2):
        """Rows that tie (all states, all inputs) together, and their right side."""
        drift = np.eye(states) + 0.15 * self.rng.normal(size=(states, states))
        drift /= np.abs(np.linalg.eigvals(drift)).max()
        steps = np.eye(horizon * states) - np.kron(np.eye(horizon, k=-1), drift)
        pushes = np.kron(np.eye(horizon), 0.5 * self.rng.normal(size=(states, inputs)))
        start = np.pad(drift @ self.rng.normal(size=states), (0, (horizon - 1) * states))
        return self.tensor(np.hstack([steps, -pushes])), self.tensor(self.scale * start)


class Case(NamedTuple):
    layer: type
    parts: dict
    shape: tuple  # of x, or of z

    def solve(self, warm_start=None, callback=None, **options):
        return self.layer(**options).solve(**self.parts, warm_start=warm_start, callback=callback)

    def x(self, solution):
        return solution.x if self.layer is LALM else solution.x[1]

    def reference(self):
        """Clarabel's x, or z."""
        parts, is_lalm = self.parts, self.layer is LALM
        names = ("A", "g", "f") if is_lalm else ("C", "g", "h")
        x = cp.Variable(int(np.prod(self.shape)))
        unit = max(float(t.abs().max()) for t in _data(parts)) or 1.0
        models = [_model(parts.get(name), unit * x, self.shape) for name in names[1:]]
        limits = [limit for _, own in models for limit in own]
        if names[0] in parts:
            image, shape = _applied(parts[names[0]], unit * x, self.shape)
            left = image - _flat(parts.get("b", 0.0))
            if is_lalm:
                limits.append(left / unit == 0)
            else:  # B is a number in this family
                models.append(_model(parts["f"], left / -parts["B"], shape))
                limits += models[-1][1]
        objective = cp.Constant(0) + sum(value for value, _ in models)
        problem = cp.Problem(cp.Minimize(objective), limits)
        for tol in (1e-13, 1e-11, 1e-9):
            with contextlib.suppress(cp.SolverError):
                problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                break
        return torch.tensor(unit * x.value).reshape(self.shape)


def _data(parts):
    found = [
        parts.get("b"),
        *(getattr(p, n, None) for p in parts.values() for n in ("target", "b")),
    ]
    return [t for t in found if isinstance(t, torch.Tensor)] or [torch.ones(1)]


def _flat(value):
    return value.double().numpy(force=True).ravel() if isinstance(value, torch.Tensor) else value


def _applied(operator, x, shape):
    if isinstance(operator, int | float):
        return operator * x, shape
    if isinstance(operator, torch.Tensor):
        operator = operators.Dense(operator)
    operator = operator.torchpd_converted(torch.Tensor.double)
    parts = []
    for places in torch.arange(x.size).split(256):
        columns = operator(one_hot(places, x.size).double().reshape(-1, *shape))
        dense = columns.flatten(1).numpy(force=True)
        parts.append(scipy.sparse.csr_matrix(dense * (abs(dense) > 1e-14)))
    return scipy.sparse.vstack(parts).T @ x, columns.shape[1:]


def _group_norms(x, shape, dim):
    places = np.moveaxis(np.arange(x.size).reshape(shape), dim, 0).reshape(shape[dim], -1)
    return cp.norm(cp.vstack([x[row] for row in places]), axis=0)


def _model(term, x, shape):  # noqa: C901 (one case per term)
    """A term's value and constraints in CVXPY. Users' own terms bring theirs along."""
    if term is None:
        return 0, []
    if hasattr(term, "model"):
        return term.model(x, shape), []
    own = {name: _flat(value) for name, value in vars(term).items()}
    match term:
        case terms.Box():
            bounds = (np.broadcast_to(own[name], x.shape) for name in ("lower", "upper"))
            sides = zip((-1, 1), bounds, strict=True)
            finite = [(sign, bound, np.isfinite(bound)) for sign, bound in sides]
            return 0, [s * x[has] <= s * bound[has] for s, bound, has in finite if has.any()]
        case terms.SquaredDistance():
            return cp.sum(cp.multiply(own["weight"] / 2, cp.square(x - own["target"]))), []
        case terms.LeastSquares():
            return cp.sum_squares(_applied(term.A, x, shape)[0] - own["b"]) / 2, []
        case terms.Logistic():
            scores = cp.multiply(own["labels"], _applied(term.features, x, shape)[0])
            return cp.sum(cp.logistic(-scores)), []
        case terms.Quadratic():
            Q = cp.psd_wrap(term.Q.double().numpy(force=True))
            return cp.quad_form(x, Q) / 2 + (0 if term.c is None else own["c"] @ x), []
        case terms.L1():
            return cp.sum(cp.multiply(own["weight"], cp.abs(x))), []
        case terms.Hinge():
            return own["weight"] * cp.sum(cp.pos(x)), []
        case terms.GroupL2():
            return own["weight"] * cp.sum(_group_norms(x, shape, *term.dim)), []
        case terms.NuclearNorm():
            return own["weight"] * cp.normNuc(cp.reshape(x, shape, order="C")), []
        case terms.NegativeEntropy():
            return -own["weight"] * cp.sum(cp.entr(x)), []
    raise TypeError(f"no model of {term}")


def huber(weight, width):
    """As a user would write it: weight·|x| rounded off within `width`."""

    def prox(v, step):
        return v * (
            1 - step * weight / torch.maximum(v.abs(), torch.as_tensor(width + step * weight))
        )

    term = terms.Prox(prox, separable=True)
    term.model = lambda x, shape: weight * width / 2 * cp.sum(cp.huber(x / width))
    return term


def pinball(share):
    term = terms.Prox(lambda v, s: v - v.clamp((share - 1) * s, share * s), separable=True)
    term.model = lambda x, shape: cp.sum(cp.maximum(share * x, (share - 1) * x))
    return term


def tgv(noisy, weight, ratio=2.0):
    """z holds the image and a field, whose differences weigh `ratio` times as much."""

    def forward(z):
        image, field = z[..., 0, :, :], z[..., 1:, :, :]
        (dd, dr), (rd, rr) = (part.unbind(-3) for part in D(field).unbind(-4))
        bends = torch.stack([dd, rr, (dr + rd) / 2**0.5], -3)
        return torch.cat([D(image) - field, bends], -3)

    def adjoint(y):
        slopes, (dd, rr, mixed) = y[..., :2, :, :], y[..., 2:, :, :].unbind(-3)
        pairs = (dd, mixed / 2**0.5), (mixed / 2**0.5, rr)
        field = D.adjoint(torch.stack([torch.stack(pair, -3) for pair in pairs], -4)) - slopes
        return torch.cat([D.adjoint(slopes).unsqueeze(-3), field], -3)

    def prox(v, step):
        pieces = zip(v.split([2, 3], -3), (weight, ratio * weight), strict=True)
        return torch.cat([terms.GroupL2(w, dim=-3).prox(piece, step) for piece, w in pieces], -3)

    def model(y, shape):
        first = 2 * shape[1] * shape[2]
        slopes = _group_norms(y[:first], (2, *shape[1:]), 0)
        return weight * cp.sum(slopes + ratio * _group_norms(y[first:], (3, *shape[1:]), 0))

    f, target = terms.Prox(prox, ndim=3), torch.stack([noisy, 0 * noisy, 0 * noisy])
    f.model, seen = model, torch.zeros_like(target)
    seen[0] = 1
    C = operators.Function(forward, adjoint, input_ndim=3)
    g = terms.SquaredDistance(target, weight=seen)
    return Case(LADMM, {"f": f, "g": g, "B": -1, "C": C}, target.shape)


def _member(group):
    def register(build):
        FAMILY[build.__name__.replace("_", " ")] = build
        build.group = group
        return build

    return register


def _split(f, C, shape, **parts):
    return Case(LADMM, {"f": f, "B": -1, "C": C, **parts}, tuple(shape))


def _denoising(f, noisy):
    return _split(f, D, noisy.shape, g=terms.SquaredDistance(noisy))


@_member("imaging")
def anisotropic_tv(d):
    return _denoising(terms.L1(d.scale * d.log_uniform(0.03, 0.3)), d.photo())


@_member("imaging")
def isotropic_tv(d):
    return _denoising(terms.GroupL2(d.scale * d.log_uniform(0.03, 0.3), dim=-3), d.photo())


@_member("imaging")
def huber_tv(d):
    return _denoising(huber(0.1 * d.scale, d.scale * d.log_uniform(0.003, 0.1)), d.photo())


@_member("imaging")
def tv_in_a_box(d):
    y, f = d.photo(), terms.L1(0.08 * d.scale)
    box = terms.Box(float(y.quantile(0.3)), float(y.quantile(0.8)))
    return _split(f, D, y.shape, g=box, h=terms.SquaredDistance(y))


@_member("imaging")
def tv_with_an_l1_fit(d):
    y, lost = d.photo(0.01), d.tensor(d.rng.random((d.size, d.size)))
    y = torch.where(lost < 0.2, d.scale * (lost < 0.1).to(y), y)
    return _split(terms.GroupL2(0.6, dim=-3), D, y.shape, g=terms.L1(), b=-D(y))


@_member("imaging")
def second_order_tgv(d):
    return tgv(d.photo(), 0.08 * d.scale)


@_member("imaging")
def deblurring(d):
    bell = np.exp(-(np.arange(-2, 3) ** 2) / (2 * d.rng.uniform(0.7, 1.3) ** 2))
    K = operators.Convolution(d.tensor(np.outer(bell, bell) / bell.sum() ** 2))
    y = K(d.photo(0)) + 0.01 * d.scale * d.normal(d.size, d.size)
    f, periodic = terms.L1(0.003 * d.scale), operators.FiniteDifference()
    return _split(f, periodic, y.shape, g=terms.LeastSquares(K, y))


@_member("imaging")
def inpainting(d):
    y, kept = d.photo(0.03), d.tensor(d.rng.random((d.size, d.size)) < 0.5)
    fit = terms.SquaredDistance(y, weight=kept)
    return _split(terms.GroupL2(0.03 * d.scale, dim=-3), D, y.shape, g=fit)


@_member("imaging")
def compressed_sensing(d):
    A, spikes = d.normal(40, 100), d.scale * d.normal(100) * d.tensor(np.arange(100) < 8)
    K = operators.Function(lambda x: x @ A.to(x).T, lambda y: y @ A.to(y), input_ndim=1)
    return Case(LALM, {"g": terms.L1(), "A": K, "b": K(spikes)}, (100,))


@_member("imaging")
def robust_pca(d):
    outliers = 5 * d.normal(12, 10) * d.tensor(d.rng.random((12, 10)) < 0.1)
    M = d.scale * (d.normal(12, 2) @ d.normal(2, 10) + outliers)
    return _split(terms.L1(0.3), 1.0, M.shape, g=terms.NuclearNorm(), b=M)


def _lasso(d, rows, columns):
    X, y = d.regression(rows, columns)
    return terms.L1(d.log_uniform(0.01, 0.3) * float((y @ X).abs().max())), terms.LeastSquares(X, y)


@_member("regression")
def tall_lasso(d):
    f, g = _lasso(d, 80, 30)
    return _split(f, 1.0, (30,), g=g)


@_member("regression")
def wide_lasso(d):
    f, g = _lasso(d, 30, 100)
    return _split(f, 1.0, (100,), g=g)


@_member("regression")
def lasso_with_zero_sum(d):
    g, f = _lasso(d, 60, 30)
    return Case(LALM, {"f": f, "g": g, "A": d.tensor(np.ones((1, 30)))}, (30,))


@_member("regression")
def non_negative_least_squares(d):
    return _split(terms.NonNegative(), 1.0, (30,), g=terms.LeastSquares(*d.regression(40, 30)))


@_member("regression")
def least_absolute_deviations(d):
    X, y = d.regression(60, 8)
    return _split(terms.L1(), X, (8,), b=y)


@_member("regression")
def quantile_regression(d):
    X, y = d.regression(60, 8)
    return _split(pinball(0.8), X, (8,), g=terms.SquaredDistance(weight=1 / d.scale), b=y)


@_member("regression")
def huber_regression(d):
    X, y = d.regression(60, 8)
    return _split(huber(1.0, 0.1 * d.scale), X, (8,), b=y)


@_member("regression")
def sparse_logistic_regression(d):
    X, y = d.regression(80, 15)
    return _split(terms.L1(2 / d.scale), 1.0, (15,), h=terms.Logistic(X / d.scale, y.sign()))


@_member("regression")
def support_vectors(d):
    X, y = d.regression(60, 10)
    C, b = -y.sign()[:, None] * X, -d.scale * torch.ones_like(y)
    return _split(terms.Hinge(d.scale), C, (10,), g=terms.SquaredDistance(), b=b)


@_member("regression")
def trend_filter(d):
    series = d.scale * (d.normal(60).cumsum(0) / 5 + 0.2 * d.normal(60))
    C, f = d.tensor(np.diff(np.eye(60), 2, 0)), terms.L1(d.scale * d.log_uniform(0.3, 10))
    return _split(f, C, (60,), g=terms.SquaredDistance(series))


@_member("regression")
def basis_pursuit(d):
    X, y = d.regression(15, 50)
    return Case(LALM, {"g": terms.L1(), "A": X, "b": y}, (50,))


@_member("regression")
def maximum_entropy(d):
    A = torch.cat([d.tensor(np.ones((1, 20))), d.normal(4, 20)])
    b = d.scale * A @ d.normal(20).softmax(0)
    return Case(LALM, {"g": terms.NegativeEntropy(), "A": A, "b": b}, (20,))


def _control(d):
    A, b = d.dynamics()
    is_input = torch.arange(60) >= 40
    weight = torch.where(is_input, d.log_uniform(0.01, 1), 1).to(A)
    limit = torch.where(is_input, 0.3 * d.scale, torch.inf).to(A)
    return A, b, weight, terms.Box(-limit, limit)


@_member("control")
def predictive_control(d):
    A, b, weight, box = _control(d)
    return Case(LALM, {"f": terms.Quadratic(weight.diag()), "g": box, "A": A, "b": b}, (60,))


@_member("control")
def predictive_control_without_a_matrix(d):
    A, b, weight, box = _control(d)
    K = operators.Function(lambda x: x @ A.to(x).T, lambda y: y @ A.to(y), input_ndim=1)
    return Case(LALM, {"f": terms.SquaredDistance(weight=weight), "g": box, "A": K, "b": b}, (60,))


@_member("control")
def condensed_control(d):
    A, b, weight, _ = _control(d)
    solved = torch.linalg.solve(A[:, :40].double(), torch.cat([-A[:, 40:], b[:, None]], 1).double())
    response, drift = d.tensor(solved[:, :-1]), d.tensor(solved[:, -1])
    g = terms.Quadratic(response.T @ response + weight[40:].diag(), drift @ response)
    return _split(terms.Box(-0.3 * d.scale, 0.3 * d.scale), 1.0, (20,), g=g)


@_member("control")
def linear_quadratic_regulator(d):
    A, b, weight, _ = _control(d)
    return Case(LALM, {"g": terms.Quadratic(weight.diag()), "A": A, "b": b}, (60,))


@_member("control")
def least_fuel(d):
    A, b = d.dynamics()
    A, b = torch.cat([A, d.tensor(np.eye(60)[36:40])]), torch.nn.functional.pad(b, (0, 4))
    return Case(LALM, {"g": terms.L1(d.tensor(np.arange(60) >= 40)), "A": A, "b": b}, (60,))


@_member("control")
def allocation(d):
    f, A = terms.SquaredDistance(d.scale * d.normal(50)), d.tensor(np.ones((1, 50)))
    parts = {"f": f, "g": terms.Box(0, d.scale), "A": A, "b": d.tensor([10 * d.scale])}
    return Case(LALM, parts, (50,))
