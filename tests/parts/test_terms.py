import cvxpy as cp
import pytest
import torch
from references import array, assert_gradients_match_differences, close, minimize, rand, randn

import torchpd
from torchpd import terms

# name: (the term of a positive parameter, its value and constraints in CVXPY)
PROXIMABLE = {
    "l1": (terms.L1, lambda x, w: (w * cp.sum(cp.abs(x)), [])),
    "rows": (terms.GroupL2, lambda x, w: (w * cp.sum(cp.norm(x, axis=1)), [])),
    "columns": (
        lambda w: terms.GroupL2(w, dim=-2),
        lambda x, w: (w * cp.sum(cp.norm(x, axis=0)), []),
    ),
    "elastic": (
        lambda w: terms.ElasticNet(w, 2 * w),
        lambda x, w: (w * (cp.sum(cp.abs(x)) + cp.sum_squares(x)), []),
    ),
    "hinge": (terms.Hinge, lambda x, w: (w * cp.sum(cp.pos(x)), [])),
    "non_negative": (lambda w: terms.NonNegative(), lambda x, w: (0, [x >= 0])),
    "box": (lambda w: terms.Box(-w, w / 2), lambda x, w: (0, [x >= -w, x <= w / 2])),
    "simplex": (terms.Simplex, lambda x, w: (0, [x >= 0, cp.sum(x, axis=1) == w])),
    "ball": (
        lambda w: terms.L2Ball(w, center=0.3),
        lambda x, w: (0, [cp.norm(x - 0.3, axis=1) <= w]),
    ),
    "nuclear": (terms.NuclearNorm, lambda x, w: (w * cp.normNuc(x), [])),
    "entropy": (terms.NegativeEntropy, lambda x, w: (-w * cp.sum(cp.entr(x)), [])),
    "poisson": (terms.Poisson, lambda x, w: (cp.sum(x - w * cp.log(x)), [])),
    "cone": (
        lambda w: terms.SecondOrderCone(),
        lambda x, w: (0, [cp.norm(x[:, 1:], axis=1) <= x[:, 0]]),
    ),
    "distance": (
        lambda w: terms.SquaredDistance(0.3, weight=w),
        lambda x, w: (w / 2 * cp.sum_squares(x - 0.3), []),
    ),
}


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
@pytest.mark.parametrize("name", PROXIMABLE)
def test_prox_and_its_derivative(name, shape):
    make, state = PROXIMABLE[name]
    v, x = randn(*shape), cp.Variable(shape)
    value, constraints = state(x, 1.7)
    minimize(value + cp.sum_squares(x - array(v)) / (2 * 0.8), constraints)
    close(make(1.7).prox(v, 0.8), x.value, 3e-5 if name == "cone" else 2e-6)  # Clarabel's own error
    inputs = v, torch.tensor(1.7).double()
    assert_gradients_match_differences(lambda v, w: make(w).prox(v, 0.8) + 0 * w, inputs)


def test_the_nuclear_prox_has_a_derivative_at_repeated_singular_values():
    matrix = torch.diag(torch.tensor([2.0, 2.0, 0.0, 0.0])).double()
    assert_gradients_match_differences(lambda v: terms.NuclearNorm().prox(v, 1.0), [matrix])


@pytest.mark.parametrize("values", [(2, 2, -1, -1), (3, 3, 3, 3), (-1, -1, -1, -1), (1, 2, -3, 4)])
def test_the_semidefinite_prox_at_repeated_eigenvalues(values):
    basis, X = torch.linalg.qr(randn(4, 4)).Q, cp.Variable((4, 4), PSD=True)
    matrix = basis * torch.tensor(values) @ basis.T + (skew := randn(4, 4)) - skew.T
    minimize(cp.sum_squares(X - array(matrix)))
    close(terms.Semidefinite().prox(matrix, 1.0), X.value, 1e-6)
    assert_gradients_match_differences(lambda v: terms.Semidefinite().prox(v, 1.0), [matrix])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_logarithmic_proxes_at_every_scale(dtype):
    sizes = 10.0 ** torch.arange(-6, 7, dtype=dtype)
    v, step = torch.cat([-sizes, 0 * sizes[:1], sizes]), sizes[:, None]
    for term in (terms.NegativeEntropy(), terms.Poisson(3.0)):
        x = term.prox(v, step)
        pull, known = step * term.gradient(x), x > 1e-25  # the entropy's x underflows
        error = (x - v + pull).abs() / (x + v.abs() + step + pull.abs())
        assert (x >= 0).all() and error[known].max() <= 20 * torch.finfo(dtype).eps
        close(term.prox(v, 0.0), v.relu(), 0)
    close(terms.Poisson(0.0).prox(v, step), (v - step).relu(), 0)


SMOOTH = {
    "quadratic": (
        lambda A, b: terms.Quadratic(A.T @ A + (A.T @ A).triu(1) - (A.T @ A).tril(-1), A.T @ b),
        lambda x, A, b: cp.sum_squares(A @ x) / 2 + b @ A @ x,
    ),
    "least_squares": (terms.LeastSquares, lambda x, A, b: cp.sum_squares(A @ x - b) / 2),
    "logistic": (
        lambda A, b: terms.Logistic(A, b.sign()),
        lambda x, A, b: cp.sum(cp.logistic(-cp.multiply(b / abs(b), A @ x))),
    ),
    "huber": (
        lambda A, b: terms.Huber(A, b, delta=0.7),
        lambda x, A, b: cp.sum(cp.huber(A @ x - b, 0.7)) / 2,
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_value_gradient_and_lipschitz_constant(name):
    make, state = SMOOTH[name]
    A, b, x = randn(7, 4), randn(7), randn(50, 4).requires_grad_()
    term = make(A, b)
    close(term.value(x)[0], state(cp.Constant(array(x[0])), array(A), array(b)).value, 1e-10)
    close(term.gradient(x), torch.autograd.grad(term.value(x).sum(), x)[0], 1e-10)
    slopes = term.gradient(x).diff(dim=0).norm(dim=1) / x.diff(dim=0).norm(dim=1)
    assert (
        slopes.max()
        <= term.torchpd_converted(torch.clone).torchpd_lipschitz(x, 1)
        <= 1.1 * torch.linalg.norm(A, 2) ** 2
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: terms.L1(-rand(3)), "weight of L1"),
        (lambda: terms.L1(-1.0), "weight must be"),
        (lambda: terms.Box(rand(3) + 1, rand(3)), "lower of Box"),
        (lambda: terms.Box(1, 0), "lower of Box"),
        (lambda: terms.Poisson(-rand(3)), "counts of Poisson"),
        (terms.Semidefinite, "square matrices"),
        (lambda: terms.Simplex(rand(3)), "total must have size 1"),
        (lambda: terms.Quadratic(-torch.eye(3).double()), "not positive semidefinite"),
    ],
)
def test_meaningless_parameters_are_refused(term, message):
    with pytest.raises(ValueError, match=message):
        torchpd.LALM()(f=terms.SquaredDistance(randn(3)), g=term())


@pytest.mark.parametrize("kind", [terms.NonNegative, terms.NegativeEntropy, terms.Semidefinite])
def test_closed_form_jacobians_are_those_of_the_prox(kind):
    term, step, move = kind(), torch.tensor(0.7).double(), randn(2, 4, 4)
    v = (2 * randn(2, 4, 4)).round().requires_grad_()
    x = term.prox(v, step)
    expected = torch.autograd.grad(x, v, move)[0]
    for given in (None, x):
        close(term.torchpd_prox_jacobian(v, step, given)(move), expected, 1e-12)
