"""Models that CVXPY's backends misread or cannot read, and models with complex constants."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from test_cvxpy_models import agrees, normal
from versions import builds_models

import torchpd
from benchmarks.cvxpy_models import Model
from torchpd._cvxpy.reading import coefficients

pytestmark = [
    builds_models,
    pytest.mark.filterwarnings(
        "ignore:conv is deprecated",
        "ignore:.*backend",
        "ignore:Solution may be inaccurate",
        "error::RuntimeWarning",
        "error:The CPP canonicalization",
    ),
]

KERNEL, MATRIX, STACK = normal(3), normal(4, 4), normal(2, 4, 4)
SPARSE = scipy.sparse.csc_array(np.triu(MATRIX))
DFT = np.exp(-2j * np.pi * np.outer(range(4), range(4)) / 4)


def model(cost, constraints=lambda x, p: []):
    x, p, P = cp.Variable(4), cp.Parameter(4), cp.Parameter((4, 4))
    objective = cp.Minimize(cp.sum_squares(x - p) + cost(x, p, P))
    problem = cp.Problem(objective, constraints(x, p))
    parameters = problem.parameters()
    return Model(problem, parameters, [x], [normal(*q.shape) for q in parameters])


def least_squares(residual):
    return model(lambda x, p, P: cp.sum_squares(residual(x, p, P) - 1))


AFFINE = {
    "parameter plus its transpose": lambda x, p, P: (P + P.T) @ x - p,
    "the same from the right": lambda x, p, P: x @ (P + P.T),
    "constant times parameter": lambda x, p, P: (MATRIX @ P) @ x,
    "repeated rows": lambda x, p, P: P[[0, 0]] @ x,
    "convolve": lambda x, p, P: cp.convolve(KERNEL, x - p),
    "convolve a product": lambda x, p, P: cp.convolve(KERNEL, P @ x),
    "convolve a factor": lambda x, p, P: cp.convolve(KERNEL, p)[:4] @ x,
    "conv": lambda x, p, P: cp.conv(KERNEL, x - p),
    "kron": lambda x, p, P: cp.kron(MATRIX[:2], x[:, None]) @ p,
    "cumsum": lambda x, p, P: cp.cumsum(P @ x),
    "partial_trace": lambda x, p, P: cp.partial_trace(P @ cp.diag(x), (2, 2), 1),
    "partial_transpose": lambda x, p, P: cp.partial_transpose(P @ cp.diag(x), (2, 2), 1),
    "upper_tri": lambda x, p, P: cp.upper_tri(P + cp.outer(x, p)).T @ normal(6),
    "einsum": lambda x, p, P: cp.einsum("ij,j->i", P, x),
    "concatenate": lambda x, p, P: cp.concatenate([P @ x, x + p]),
    "broadcast_to": lambda x, p, P: cp.broadcast_to(P @ x, (2, 3, 4)),
    "three dimensions": lambda x, p, P: cp.sum(STACK @ (P + cp.diag(x)), 1),
    "sparse constants": lambda x, p, P: cp.vstack([SPARSE, SPARSE @ cp.diag(x) + P]),
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine_atoms_with_parameters(name):
    agrees(least_squares(AFFINE[name]))


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda x, p, P: cp.convolve(p, x), "must be DPP, but conv"),
        (lambda x, p, P: cp.kron(P, cp.diag(x) - P), "must be DPP, but kron"),
        (lambda x, p, P: cp.convolve(KERNEL, cp.concatenate([x, p])), "its own variable"),
        (lambda x, p, P: cp.real(x), "real or imag"),
    ],
)
def test_affine_atoms_that_are_refused(residual, message):
    with pytest.raises(ValueError, match=message):
        torchpd.CvxpyLayer(*least_squares(residual)[:3])


def test_kron_of_a_parameter_where_cvxpy_allows_it():
    stated = least_squares(lambda x, p, P: cp.kron(MATRIX, cp.diag(x) - P))
    if not stated.problem.is_dcp(dpp=True):
        pytest.skip("this is DPP from CVXPY 1.10")
    agrees(stated)


def break_backends(monkeypatch, names, lost):
    """They lose the entries for which `lost(column, factor)` holds."""
    original = coefficients.get_problem_matrix

    def faulty(*args):
        found = original(*args).tocoo()
        if args[-1] in names:
            found.data[lost(found.row // args[-2], found.col)] = 0
        return found

    monkeypatch.setattr(coefficients, "get_problem_matrix", faulty)


def test_a_faulty_backend_is_replaced(monkeypatch):
    break_backends(monkeypatch, ["SCIPY", "COO"], lambda column, factor: factor == 5)
    agrees(least_squares(AFFINE["parameter plus its transpose"]))


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e-9), (1e-9, 1e9), (1e9, 1e-9)])
@pytest.mark.parametrize("term", range(4))
def test_a_lost_term_is_noticed_in_any_units(monkeypatch, term, units):
    x, P, p = cp.Variable(4), cp.Parameter((4, 4)), cp.Parameter(4)
    terms = [P @ x, MATRIX @ x, p, cp.Constant(normal(4))]
    total = sum(units[index != term] * part for index, part in enumerate(terms))
    reader = coefficients.Coefficients([x], [P, p], None)
    reader.of([total])

    def lost(column, factor):
        return ((column == x.size) == (term > 1)) & ((factor == P.size + p.size) == term % 2)

    break_backends(monkeypatch, ["SCIPY", "COO", "CPP"], lost)
    with pytest.raises(ValueError, match="pip install 'cvxpy>="):
        reader.of([total])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_cancellation_and_infinite_limits_are_no_fault(unit):
    def constraints(x, p):
        nothing = np.linalg.inv(MATRIX) @ (unit * MATRIX @ (x - p)) - unit * (x - p)
        return [nothing <= 1, x <= np.array([1, np.inf, 2, np.inf])]

    torchpd.CvxpyLayer(*model(lambda x, p, P: 0, constraints)[:3])


def test_a_large_diagonal_matrix_is_not_made_dense():
    x, p = cp.Variable(200_000), cp.Parameter(200_000)
    assert len(coefficients.Coefficients([x], [p], None).of([cp.diag(p) @ x]).row) == x.size


def test_building_leaves_values_and_random_states_alone():
    problem, parameters, (x,), values = least_squares(AFFINE["convolve a product"])
    parameters[0].value = values[0]
    before = np.random.get_state()[1:], torch.get_rng_state().tolist()
    torchpd.CvxpyLayer(problem, parameters, [x])
    np.testing.assert_equal((np.random.get_state()[1:], torch.get_rng_state().tolist()), before)
    assert (parameters[0].value == values[0]).all()
    assert parameters[1].value is None and x.value is None


COMPLEX = {
    "sum_squares": lambda x, p, P: cp.sum_squares(DFT @ x - p),
    "norm": lambda x, p, P: cp.norm(DFT @ x - p),
    "abs": lambda x, p, P: 0.1 * cp.sum(cp.abs(DFT @ x)),
    "complex data": lambda x, p, P: cp.sum_squares(DFT @ (P @ x) - (p + 1j * P[0])),
    "real and imag": lambda x, p, P: cp.sum(cp.exp(cp.real(DFT @ x)) + cp.imag(DFT @ x)),
    "sparse": lambda x, p, P: cp.sum_squares((SPARSE + 1j * SPARSE.T) @ x - p),
    "Hermitian": lambda x, p, P: cp.quad_form(x, (DFT + MATRIX) @ (DFT + MATRIX).conj().T),
    "convolve": lambda x, p, P: cp.sum_squares(cp.convolve(DFT[1], x - 2 * p)),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_constants(name):
    agrees(model(COMPLEX[name]), tol=1e-4)


@pytest.mark.parametrize(
    ("ours", "in_real_numbers"),
    [
        (
            lambda x, p, P: 1e10 * cp.sum_squares((5e-6 + 2e-5j) * x),
            lambda x, p, P: 4.25 * cp.sum_squares(x),
        ),
        (
            lambda x, p, P: KERNEL**2 @ cp.sum_squares((3 + 4j) * cp.outer(x, KERNEL), axis=0),
            lambda x, p, P: 25 * sum(KERNEL**4) * cp.sum_squares(x),
        ),
    ],
    ids=["small real part", "axis"],
)
def test_complex_models_that_cvxpy_misreads(ours, in_real_numbers):
    p = torch.tensor(normal(4))
    found, expected = (torchpd.CvxpyLayer(*model(f)[:3])(p) for f in (ours, in_real_numbers))
    torch.testing.assert_close(found, expected)


def test_complex_constraints():
    """The imaginary part of the third row of the DFT is rounding error, and no constraint."""
    made = model(lambda x, p, P: 0, lambda x, p: [DFT[2] @ x == 1, cp.abs(DFT[1] @ x) <= 0.1])
    equality, limit = made.problem.constraints
    agrees(made._replace(variables=made.variables + limit.dual_variables), tol=1e-4)
    with pytest.raises(ValueError, match="no real dual value"):
        torchpd.CvxpyLayer(*made[:2], equality.dual_variables)
