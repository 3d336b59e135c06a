"""Answers from outside the package: CVXPY with Clarabel, and finite differences."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64, device="cpu").to(torch.get_default_device())


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64, device="cpu").to(torch.get_default_device())


def seeded(seed, shape, draw=torch.randn, dtype=torch.float64):
    """The same values on every default device. The seed may be a generator of the CPU."""
    generator = torch.Generator().manual_seed(seed) if isinstance(seed, int) else seed
    values = draw(shape, generator=generator, dtype=dtype, device="cpu")
    return values.to(torch.get_default_device())


def array(tensor):
    return tensor.detach().cpu().double().numpy()


def close(actual, expected, atol, rtol=0.0):
    expected = torch.as_tensor(expected, dtype=torch.float64, device="cpu")
    actual = actual.detach().cpu().double()
    torch.testing.assert_close(actual, expected.detach().expand_as(actual), atol=atol, rtol=rtol)


def minimize(objective, constraints=(), tol=1e-12):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at this tolerance it often ends "almost solved"
        problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    assert problem.status.startswith("optimal")
    return problem.value


def difference_matrices(shape, boundary):
    """One sparse matrix per axis, acting on the flattened signal."""
    index = np.arange(np.prod(shape)).reshape(shape)
    identity = scipy.sparse.eye(index.size, format="csr")
    for axis, size in enumerate(shape):
        ahead = np.arange(1, size + 1)
        ahead = ahead % size if boundary == "periodic" else ahead.clip(max=size - 1)
        yield identity[index.take(ahead, axis).ravel()] - identity


def total_variation(
    x, shape, weight, *, isotropic=False, boundary="periodic", axis_weights=None, **_
):
    """Of a CVXPY variable (channels, pixels) whose channels are coupled."""
    scales = axis_weights or [1] * len(shape)
    weights = weight if isinstance(weight, tuple) else [weight] * len(shape)
    weights = [np.broadcast_to(array(w) if torch.is_tensor(w) else w, shape) for w in weights]
    factors = zip(scales, weights, difference_matrices(shape, boundary), strict=True)
    parts = [x @ (scipy.sparse.diags(s * w.ravel()) @ D).T for s, w, D in factors]
    groups = [cp.vstack(parts)] if isotropic else parts
    return sum(cp.sum(cp.norm(g, 2, axis=0) if g.shape[0] > 1 else cp.abs(g[0])) for g in groups)


def within(x, lower=None, upper=None, **_):
    return [
        *([] if lower is None else [x >= lower]),
        *([] if upper is None else [x <= upper]),
    ]


def tv_denoised(signal, weight, **variant):
    """For one problem, of shape (channels, *shape)."""
    x = cp.Variable((len(signal), signal[0].numel()))
    fit = cp.sum_squares(x - array(signal.flatten(1))) / 2
    minimize(fit + total_variation(x, signal.shape[1:], weight, **variant), within(x, **variant))
    return x.value.reshape(signal.shape)


def qp_solution(Q, c, A=None, b=None, G=None, h=None, lower=None, upper=None):
    """x and the duals in torchpd's order and sign, for one problem with finite bounds."""
    x, constraints = cp.Variable(len(c)), []
    if A is not None:
        constraints.append(array(A) @ x == array(b))
    if G is not None:
        constraints.append(array(G) @ x <= array(h))
    bounds = [] if lower is None else [x >= array(lower), x <= array(upper)]
    minimize(cp.quad_form(x, cp.psd_wrap(array(Q))) / 2 + array(c) @ x, constraints + bounds)
    duals = [-row.dual_value for row in constraints]
    duals += [bounds[0].dual_value - bounds[1].dual_value] if bounds else []
    return x.value, np.concatenate([np.zeros(0), *duals])


def svm_solution(features, labels, l1, l2, intercept=False):
    x, offset = cp.Variable(features.shape[1]), cp.Variable(1)
    scores = array(features) @ x + (offset if intercept else 0)
    hinge = cp.sum(cp.pos(1 - cp.multiply(array(labels), scores))) / len(labels)
    minimize(hinge + l1 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x))
    return np.concatenate([x.value, offset.value]) if intercept else x.value


def assert_gradients_match_differences(function, inputs, rtol=1e-4, step=1e-6):
    """Along one random direction per input, for a random linear loss of all outputs."""
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]

    def flat(*arguments):
        outputs = function(*arguments)
        return torch.cat(
            [o.flatten() for o in (outputs if isinstance(outputs, tuple) else [outputs])]
        )

    output = flat(*inputs)
    weights = torch.randn_like(output)
    for index, grad in enumerate(torch.autograd.grad(output @ weights, inputs)):
        direction = torch.randn_like(grad)
        with torch.no_grad():
            ends = [
                flat(*inputs[:index], inputs[index] + sign * step * direction, *inputs[index + 1 :])
                for sign in (1, -1)
            ]
        expected = ((ends[0] - ends[1]) @ weights / (2 * step)).item()
        found = (grad * direction).sum().item()
        assert abs(found - expected) <= rtol * (abs(expected) + 0.1), (index, found, expected)
