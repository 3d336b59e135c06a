"""CVXPY's DCP atoms, each with the rule by which it follows a change of its arguments' units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

# Kinds of argument. Vectors have three entries, and square matrices an order of 2 or 3.
REAL, POSITIVE, POSITIVE_SCALAR = "real", "positive", "positive scalar"
MATRIX, SYMMETRIC, DEFINITE = "2 by 3", "symmetric", "definite"
SMALL_DEFINITE = "definite of order 2"

FORM = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.7]])
WEIGHTS = np.array([0.2, 0.5, 0.3])


class Atom(NamedTuple):
    """function(s, s·a, s·b) = s**degree · function(1, a, b), for arguments a, b of these kinds."""

    kinds: tuple[str, ...]
    degree: float
    function: Callable
    by_entry: bool = False  # s may be a vector: a factor per entry, or the D² of D·X·D
    graph: Callable | None = None  # states it with variables: (s, *arguments) -> value, constraints
    cost_only: bool = False  # its value is not exactly that of its graph, or it has no bound


def homogeneous(degree, function, *kinds, **more):
    return Atom(kinds or (REAL,), degree, lambda s, *arguments: function(*arguments), **more)


def entrywise(degree, function, *kinds, **more):
    return homogeneous(degree, function, *kinds, by_entry=True, **more)


def unitless(function, kind=REAL):
    """It has no homogeneity, so only what is around it changes units."""
    return Atom((kind,), 0, lambda s, a: function(a / s))


def power(p, kind, **options):
    return entrywise(p, lambda a: cp.power(a, p, **options), kind)


def pnorm(p, kind, **options):
    return homogeneous(1, lambda a: cp.pnorm(a, p, **options), kind)


def bounded_by(constraint, shape=()):
    """The graph of a function whose bound t is stated by `constraint(t, *arguments)`."""

    def graph(s, *arguments):
        t = cp.Variable(shape)
        return t, [constraint(t, *arguments)]

    return graph


def on_copies(atom, first):
    """Variables stand in for the arguments from `first` on, where CVXPY allows no parameter."""

    def graph(s, *arguments):
        copies = [cp.Variable(a.shape, symmetric=a.ndim == 2) for a in arguments[first:]]
        ties = [copy == a for copy, a in zip(copies, arguments[first:], strict=True)]
        return atom.function(s, *arguments[:first], *copies), ties

    return atom._replace(graph=graph)


def log_det(s, X):
    return cp.log_det(X) - np.log(s * np.ones(X.shape[0])).sum()


def shifted_exp(s, a):
    return cp.exp(cp.multiply(1 / s, a) + np.log(s))


def von_neumann_entr(s, X):
    return cp.von_neumann_entr(cp.symmetric_wrap(X)) + np.log(s) * cp.trace(X)


def quantum(function, *kinds):
    """CVXPY approximates these, and coarsely here to keep the cones few."""

    def wrapped(*matrices):
        return function(*map(cp.symmetric_wrap, matrices), quad_approx=(2, 1))

    return on_copies(homogeneous(1, wrapped, *kinds, cost_only=True), first=0)


def perspective(s, a, b):
    top, bottom = cp.Variable(3), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(top), bottom), [top == a, bottom == b]


def support_of_ball(s, a):
    point, copy = cp.Variable(3), cp.Variable(3)  # the atom hides its argument's parameters
    return cp.suppfunc(point, [cp.norm(point) <= s])(copy), [copy == a]


def indicator_of_epigraph(s, a):
    t = cp.Variable()
    return t + cp.transforms.indicator([cp.norm(a) <= t]), []


def filtered(a):
    return cp.norm(cp.hstack([cp.convolve(WEIGHTS, a), cp.kron(WEIGHTS[None, :2], a[None])[0]]))


def rearranged(X):
    """Affine atoms, which reach the solver only as rows."""
    parts = [
        cp.diag(X),
        cp.trace(X),
        cp.upper_tri(X),
        cp.diff(X[0]),
        cp.cumsum(X[1]),
        cp.mean(X.T, axis=0),
        cp.outer(WEIGHTS[:2], X[1]),
        cp.vdot(WEIGHTS[:2], X[0, :2]),
    ]
    return cp.norm(cp.hstack([cp.vec(part, order="F") for part in parts])) / 3


ATOMS = {
    # Zero and nonnegative cones
    "abs": entrywise(1, cp.abs),
    "pos": entrywise(1, cp.pos),
    "neg": entrywise(1, cp.neg),
    "scalene": entrywise(1, lambda a: cp.scalene(a, 2, 0.5)),
    "maximum": entrywise(1, cp.maximum, REAL, REAL),
    "minimum": entrywise(1, cp.minimum, REAL, REAL),
    "max": homogeneous(1, cp.max),
    "min": homogeneous(1, cp.min),
    "max by axis": homogeneous(1, lambda X: cp.max(X, axis=0), MATRIX),
    "cummax": homogeneous(1, cp.cummax),
    "ptp": homogeneous(1, cp.ptp),
    "norm1": homogeneous(1, cp.norm1),
    "norm_inf": homogeneous(1, cp.norm_inf),
    "matrix norm 1": homogeneous(1, lambda X: cp.norm(X, 1), MATRIX),
    "sum_largest": homogeneous(1, lambda a: cp.sum_largest(a, 2)),
    "sum_smallest": homogeneous(1, lambda a: cp.sum_smallest(a, 2)),
    "cvar": homogeneous(1, lambda a: cp.cvar(a, 0.5)),
    "dotsort": homogeneous(1, lambda a: cp.dotsort(a, WEIGHTS)),
    "tv": homogeneous(1, cp.tv),
    # Second-order cones
    "norm2": homogeneous(1, cp.norm2),
    "norm2 by axis": homogeneous(1, lambda X: cp.norm(X, 2, axis=0), MATRIX),
    "norm fro": homogeneous(1, lambda X: cp.norm(X, "fro"), MATRIX),
    "mixed_norm": homogeneous(1, cp.mixed_norm, MATRIX),
    "tv of a matrix": homogeneous(1, cp.tv, MATRIX),
    "affine atoms": homogeneous(1, rearranged, SYMMETRIC),
    "convolve and kron": on_copies(homogeneous(1, filtered), first=0),
    "std": homogeneous(1, cp.std),
    "var": homogeneous(2, cp.var),
    "square": entrywise(2, cp.square),
    "sum_squares": homogeneous(2, cp.sum_squares),
    "sum_squares by axis": homogeneous(2, lambda X: cp.sum_squares(X, axis=0), MATRIX),
    "quad_form": homogeneous(2, lambda a: cp.quad_form(a, FORM)),
    "concave quad_form": homogeneous(2, lambda a: cp.quad_form(a, -FORM)),
    "quad_form, scaled form": Atom((REAL,), 0, lambda s, a: cp.quad_form(a, FORM / s**2)),
    "quad_over_lin": on_copies(homogeneous(1, cp.quad_over_lin, REAL, POSITIVE_SCALAR), first=1),
    "quad_over_lin, scaled top": on_copies(
        Atom((REAL, POSITIVE_SCALAR), 2, lambda s, a, b: cp.quad_over_lin(a, b / s)), first=1
    ),
    "huber": Atom((REAL,), 2, lambda s, a: cp.huber(a, 0.7 * s)),
    "sqrt": entrywise(0.5, cp.sqrt, POSITIVE),
    "inv_pos": entrywise(-1, cp.inv_pos, POSITIVE),
    "inv_prod": homogeneous(-3, cp.inv_prod, POSITIVE),
    "geo_mean": homogeneous(1, cp.geo_mean, POSITIVE),
    "weighted geo_mean": homogeneous(1, lambda a: cp.geo_mean(a, [1, 2, 4]), POSITIVE),
    "harmonic_mean": homogeneous(1, cp.harmonic_mean, POSITIVE),
    **{f"power {p}": power(p, POSITIVE) for p in (-2, -0.5, 0.3, 1.5, 3)},
    "power 4": homogeneous(4, lambda a: cp.power(a, 4)),
    **{f"pnorm {p}": pnorm(p, REAL if p > 1 else POSITIVE) for p in (-2, 0.5, 1.5, 3)},
    "log_normcdf": unitless(cp.log_normcdf),
    "perspective": homogeneous(1, cp.quad_over_lin, REAL, POSITIVE_SCALAR, graph=perspective),
    "suppfunc": Atom((REAL,), 2, lambda s, a: s * cp.norm(a), graph=support_of_ball),
    "indicator": homogeneous(1, cp.norm2, graph=indicator_of_epigraph, cost_only=True),
    "SOC": homogeneous(1, cp.norm2, graph=bounded_by(cp.SOC)),
    # Semidefinite cones
    "lambda_max": homogeneous(1, cp.lambda_max, SYMMETRIC),
    "lambda_min": homogeneous(1, cp.lambda_min, SYMMETRIC),
    "lambda_sum_largest": homogeneous(1, lambda X: cp.lambda_sum_largest(X, 2), SYMMETRIC),
    "lambda_sum_smallest": homogeneous(1, lambda X: cp.lambda_sum_smallest(X, 2), SYMMETRIC),
    "sigma_max": homogeneous(1, cp.sigma_max, MATRIX),
    "normNuc": homogeneous(1, cp.normNuc, MATRIX),
    "matrix_frac": homogeneous(1, lambda a, X: cp.matrix_frac(a[: X.shape[0]], X), REAL, DEFINITE),
    "tr_inv": homogeneous(-1, cp.tr_inv, DEFINITE),
    "log_det": Atom((DEFINITE,), 0, log_det, by_entry=True),
    "von_neumann_entr": Atom((DEFINITE,), 1, von_neumann_entr),
    "quantum_rel_entr": quantum(cp.quantum_rel_entr, SMALL_DEFINITE, SMALL_DEFINITE),
    "quantum_cond_entr": quantum(partial(cp.quantum_cond_entr, dims=(2, 1)), SMALL_DEFINITE),
    "matrix inequality": homogeneous(
        1, cp.lambda_max, SYMMETRIC, graph=bounded_by(lambda t, X: t * np.eye(X.shape[0]) >> X)
    ),
    # Exponential cones
    "exp": Atom((REAL,), 1, shifted_exp, by_entry=True),
    "log": Atom((POSITIVE,), 0, lambda s, a: cp.log(a) - np.log(s), by_entry=True),
    "log1p": Atom((POSITIVE,), 0, lambda s, a: cp.log1p(a - 1) - np.log(s), by_entry=True),
    "entr": Atom(
        (POSITIVE,), 1, lambda s, a: cp.entr(a) + cp.multiply(np.log(s), a), by_entry=True
    ),
    "kl_div": entrywise(1, cp.kl_div, POSITIVE, POSITIVE),
    "rel_entr": entrywise(1, cp.rel_entr, POSITIVE, POSITIVE),
    "log_sum_exp": Atom((REAL,), 0, lambda s, a: cp.log_sum_exp(a / s + np.log(s)) - np.log(s)),
    "logistic": unitless(cp.logistic),
    "xexp": unitless(lambda a: cp.xexp(cp.pos(a))),
    "loggamma": unitless(cp.loggamma, POSITIVE),
    "ExpCone": entrywise(
        1,
        cp.rel_entr,
        POSITIVE,
        POSITIVE,
        graph=bounded_by(lambda t, a, b: cp.ExpCone(-t, a, b), 3),
    ),
    "RelEntrConeQuad": entrywise(
        1,
        cp.rel_entr,
        POSITIVE,
        POSITIVE,
        graph=bounded_by(lambda t, a, b: cp.RelEntrConeQuad(a, b, t, 4, 4), 3),
    ),
    # Power cones
    **{f"exact power {p}": power(p, POSITIVE, approx=False) for p in (-1.3, 0.37, 1.7)},
    **{
        f"exact pnorm {p}": pnorm(p, REAL if p > 1 else POSITIVE, approx=False)
        for p in (-1.5, 0.6, 2.6)
    },
    "exact geo_mean": homogeneous(1, lambda a: cp.geo_mean(a, WEIGHTS, approx=False), POSITIVE),
    "exact inv_prod": homogeneous(-3, lambda a: cp.inv_prod(a, approx=False), POSITIVE),
    "PowCone3D": homogeneous(
        1,
        lambda a: cp.geo_mean(cp.hstack([a[0], cp.min(a[1:])]), [3, 7]),
        POSITIVE,
        graph=bounded_by(lambda t, a: cp.PowCone3D(a[[0, 0]], a[1:], cp.hstack([t, t]), 0.3)),
    ),
    "PowConeND": homogeneous(
        1,
        lambda a: cp.geo_mean(a, WEIGHTS),
        POSITIVE,
        graph=bounded_by(lambda t, a: cp.PowConeND(a, t, WEIGHTS)),
    ),
}
