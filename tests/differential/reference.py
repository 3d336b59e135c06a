"""Clarabel and HiGHS on min ½x'Qx + c'x subject to low ≤ Kx ≤ high, for data of modest size."""

import warnings

import clarabel
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch

import torchpd

STEP = 1e-3  # on integer data, far below the distance to the next kink
AGREEMENT = 1e-3


def _lp(c, K, low, high):
    rows = scipy.optimize.LinearConstraint(K, low, high) if len(K) else ()
    return scipy.optimize.milp(c, constraints=rows, bounds=(-np.inf, np.inf))


def status_of(Q, c, K, low, high):
    if (low > high).any() or _lp(0 * c, K, low, high).status == 2:
        return torchpd.Status.INFEASIBLE
    # A ray keeps the rows within their finite bounds, has no curvature, and descends.
    zeros, ones = np.zeros(len(c)), np.ones(len(c))
    cone = [np.where(np.isfinite(bound), 0, bound) for bound in (low, high)]
    ends = np.r_[cone[0], zeros, -ones], np.r_[cone[1], zeros, ones]
    ray = _lp(c, np.vstack([K, Q, np.eye(len(c))]), *ends)
    return torchpd.Status.UNBOUNDED if ray.fun < -1e-7 else torchpd.Status.SOLVED


def minimizer(Q, c, K, low, high):
    """Clarabel's, sharpened on the rows it leaves without slack; None unless that is optimal."""
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    rows = np.vstack([K[equal], K[above], -K[below]])
    bounds = np.r_[high[equal], high[above], -low[below]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    count = int(equal.sum())
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(rows) - count)]
    matrices = scipy.sparse.csc_matrix(np.triu(Q)), scipy.sparse.csc_matrix(rows)
    found = clarabel.DefaultSolver(matrices[0], c, matrices[1], bounds, cones, settings).solve()
    if not str(found.status).endswith("Solved"):
        return None
    x = np.array(found.x)
    for threshold in (1e-7, 1e-5, 3e-3):
        tight = bounds - rows @ x < threshold
        system = np.block([[Q, rows[tight].T], [rows[tight], np.zeros((tight.sum(),) * 2)]])
        left = np.r_[-c - Q @ x, (bounds - rows @ x)[tight]]
        sharp = x + np.linalg.lstsq(system, left, rcond=1e-11)[0][: len(x)]
        slack, normals = bounds - rows @ sharp, np.vstack([rows[tight], -rows[:count], 0 * c])
        errors = -slack, np.abs(slack[tight]), [scipy.optimize.nnls(normals.T, -c - Q @ sharp)[1]]
        if np.concatenate(errors).max() < 1e-10:
            return sharp
    return None


def is_unique(Q, c, K, low, high, x):
    """Whether no direction from x keeps the objective and stays feasible."""
    image, count = K @ x, len(x)
    if scipy.linalg.null_space(Q).shape[1] == 0:
        return True
    zeros, ones = np.zeros(count + 1), np.ones(count)
    low, high = np.where(image - low < 1e-7, 0, -np.inf), np.where(high - image < 1e-7, 0, np.inf)
    cone = np.vstack([K, Q, c, np.eye(count)]), np.r_[low, zeros, -ones], np.r_[high, zeros, ones]
    probe = np.sqrt(np.arange(2, count + 2) + np.pi)
    return all(_lp(sign * probe, *cone).fun > -1e-7 for sign in (1, -1))


def _agree(found, expected):
    return abs(found - expected) < AGREEMENT * (1 + abs(expected))


def derivative(function, direction):
    """At zero, if the one-sided differences exist and agree; else None."""
    values = [function(k * STEP / 2 * direction) for k in (-2, -1, 0, 1, 2)]
    if any(value is None for value in values):
        return None
    left = (values[0] - 4 * values[1] + 3 * values[2]) / STEP
    right = (4 * values[3] - values[4] - 3 * values[2]) / STEP
    return (left + right) / 2 if abs(left - right) < 1e-4 * (1 + abs(left)) else None


def gradients_and_warning(loss, leaves):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grads = torch.autograd.grad(loss, leaves, materialize_grads=True)
    ours = [str(w.message) for w in caught if w.category is torchpd.ConvergenceWarning]
    return [grad.detach().cpu().double().numpy() for grad in grads], " ".join(ours)


def compare_gradients(unique, warning, inputs):
    """`inputs` yields a name, our gradient, a way to draw directions, and the loss after a move."""
    if not unique:
        assert "not unique" in warning, f"x is not unique, but the warning is {warning!r}"
        return "not unique, warned"
    assert "not unique" not in warning, "x is unique, but was said not to be"
    if warning:
        return "honest failure"
    outcome = "agrees"
    for name, gradient, draw, loss in inputs:
        first, second = draw(), draw()
        expected, found = derivative(loss, first), (gradient * first).sum()
        if expected is None:
            continue
        if _agree(found, expected):
            outcome = "agrees, gradient too"
            continue
        # A kink can look smooth along a line, as that of a median does. A derivative is linear.
        others = [derivative(loss, d) for d in (second, first + second, first - second)]
        linear = None not in others and _agree(expected + others[0], others[1])
        linear = linear and _agree(expected - others[0], others[2])
        assert not linear, f"gradient of {name}: {found}, expected {expected}"
    return outcome
