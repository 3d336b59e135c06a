"""Complex x and data in `Minimize`, against closed forms, Clarabel and finite differences."""

import cmath

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import torch
from versions import traces_terms

import torchpd
from torchpd import LADMM, LALM, Minimize, Status, Unrolled, terms
from torchpd.operators import (
    Convolution,
    Dense,
    FiniteDifference,
    Function,
    Mask,
    Scaling,
    Sparse,
    Stack,
)
from torchpd.terms import L1, Equal, GroupL2, LeastSquares, SquaredDistance

D = FiniteDifference()


def randn(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype)


def close(found, expected, tol=1e-5):
    assert found.shape == expected.shape and found.dtype == expected.dtype
    assert (found - expected).abs().max() <= tol * expected.abs().max()


def shrunk(z, weight):
    return z.sgn() * (z.abs() - weight).relu()


def fft(x):
    return torch.fft.fft2(x, norm="ortho")


def ifft(y):
    return torch.fft.ifft2(y, norm="ortho")


def haar(x):
    for _ in range(2):
        even, odd = x[..., ::2], x[..., 1::2]
        x = torch.cat([even + odd, even - odd], -1).mT / 2**0.5
    return x


def matrix_of(forward, shape):
    units = torch.eye(int(np.prod(shape)), dtype=torch.complex128)
    return torch.stack([forward(unit.view(shape)).flatten() for unit in units], 1).numpy(force=True)


def clarabel(objective, shape, is_complex=True):
    x = cp.Variable(int(np.prod(shape)), complex=is_complex)
    problem = cp.Problem(cp.Minimize(objective(x)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return torch.tensor(x.value).view(shape), problem.value


def scan(*batch, size=4, coils=3):
    mask = torch.rand(size, size) < 0.7
    return mask * randn(*batch, coils, size, size), mask, randn(coils, size, size)


def mri(kspace, mask, maps, weight=0.1, F=None):
    K = Mask(mask) @ (F or Function(fft, ifft)) @ Scaling(maps)
    return SquaredDistance(kspace) @ K + L1(weight) @ D + L1(0.05) @ Function(haar)


@pytest.mark.parametrize("shape", [(1,), (3, 7)])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_l1_shrinks_the_modulus(shape, dtype):
    z = randn(*shape, dtype=dtype)
    weight = torch.rand(shape) * 2 * z.abs() * (1 if len(shape) > 1 else 0.4)
    found = Minimize().solve(SquaredDistance(z) + L1(weight))
    x = shrunk(z, weight)
    close(found.x, x, 1e-4)
    close(found.dual[0], z - x, 1e-4)
    close(found.dual[1], x - z, 1e-4)
    close(found.objective, ((x - z).abs() ** 2 / 2 + weight * x.abs()).sum(-1), 1e-4)
    assert (found.x == 0).equal(x == 0)


def test_groups_shifts_and_equalities():
    z, centre, A, b = randn(2, 3, 4), randn(4), randn(2, 5), randn(3, 2)
    length = torch.linalg.vector_norm(z - centre, dim=-2, keepdim=True)
    x = Minimize()(SquaredDistance(z) + GroupL2(2.0, dim=-2).shifted(centre))
    close(x, centre + (z - centre) * (1 - 2 / length).relu())
    close(Minimize()(SquaredDistance() + Equal(b) @ A), b @ A.pinverse().T)
    shift = randn(5)
    x = Minimize()(SquaredDistance() + (Equal(0.0) @ Dense(A)).shifted(shift))
    close(x, A.pinverse() @ A @ shift)


def test_a_kernel_is_scipys():
    x, kernel = randn(4, 5), randn(3, 3)
    for signal in (x, x.real):
        arrays = signal.numpy(force=True), kernel.numpy(force=True)
        expected = scipy.signal.convolve2d(*arrays, "same", "wrap")
        close(Convolution(kernel)(signal), torch.tensor(expected))


@pytest.mark.parametrize("part", [torch.real, torch.clone])
def test_a_reconstruction_takes_complex_operators(part):
    b, K = part(randn(4, 4)), Convolution(randn(2, 2))
    close(torchpd.TVReconstruct(0.1)(b, K), Minimize()(SquaredDistance(b) @ K + L1(0.1) @ D), 1e-3)


def test_zero_data():
    found = Minimize().solve(SquaredDistance(0 * randn(4, 4)) + L1(0.1) @ D)
    assert found.converged and found.x.is_complex() and not found.x.any()


OPERATORS = {
    "gains": lambda: Mask(randn(3, 4)),
    "transposed gains": lambda: Scaling(randn(3, 4)).T,
    "real matrix": lambda: Dense(randn(5, 4).real),
    "transposed matrix": lambda: Dense(randn(4, 5)).T,
    "sparse": lambda: Sparse(randn(5, 4).real.to_sparse()),
    "real kernel": lambda: Convolution(randn(2, 3).real),
    "kernel": lambda: Convolution(randn(2, 3)),
    "kernel on zeros": lambda: Convolution(randn(2, 3), boundary="zeros"),
    "reflected kernel": lambda: Convolution(randn(2, 3), boundary="reflect"),
    "valid kernel": lambda: Convolution(randn(2, 3), boundary="valid"),
    "sum": lambda: Convolution(randn(2, 3).real) + Scaling(randn()),
    "product": lambda: randn() * FiniteDifference(boundary="neumann") @ Mask(randn(3, 4)),
    "stack": lambda: Stack([D, Mask(randn(3, 4)), fft], shape=(3, 4)),
    "autograd": lambda: Function(fft, input_ndim=2),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator(name):
    A = OPERATORS[name]()
    b, M = randn(2, *A(randn(3, 4)).shape), torch.tensor(matrix_of(A, (3, 4)))
    expected = torch.linalg.solve(M.mH @ M + torch.eye(12), M.mH @ b.flatten(1).T).T
    found = Minimize(ndim=2).solve(LeastSquares(A, b) + SquaredDistance())
    close(found.x, expected.reshape(2, 3, 4))
    close(found.dual[0], found.x)
    assert 1 - 1e-3 <= A.norm(found.x).max() / torch.linalg.matrix_norm(M, 2) <= 1.2


@pytest.mark.parametrize("F", [None, Function(fft)])
def test_several_coils(F):
    kspace, mask, maps = scan(2)
    K, shape = matrix_of(lambda x: mask * fft(maps * x), (4, 4)), (1, 4, 4)
    rows = np.vstack([0.1 * matrix_of(D, shape), 0.05 * matrix_of(haar, shape)])
    b = kspace[1].flatten().numpy(force=True)
    x, value = clarabel(lambda x: cp.sum_squares(K @ x - b) / 2 + cp.norm1(rows @ x), shape)
    found = Minimize().solve(mri(kspace, mask, maps, F=F), shape)
    close(found.x[1], x, 1e-4)
    assert found.objective[1].item() == pytest.approx(value, rel=1e-6)
    unit = 1e4 * cmath.exp(1j)  # with a phase
    alone = Minimize()(1e8 * mri(kspace[1] * unit / 1e4, mask, maps, F=F) @ Scaling(1e-4), shape)
    close(alone, unit * x, 1e-4)


def test_coils_are_never_taken_for_a_batch_unasked():
    kspace, mask, maps = scan()
    for shape in (None, (4, 4)):
        with pytest.raises(ValueError, match=r"pass shape=\(1, 4, 4\) for one x"):
            Minimize()(mri(kspace, mask, maps), shape)
    assert "in a batch of 3" in Minimize().explain(mri(kspace, mask, maps), (3, 4, 4))
    assert "(1, 4, 4), in a batch of 1" in Minimize().explain(mri(kspace, mask, maps), (1, 4, 4))
    coils = Function(lambda x: maps * x.unsqueeze(-3), shape=(4, 4))
    others = L1(0.1) @ D + L1(0.05) @ Function(haar)
    x = Minimize()(SquaredDistance(kspace) @ (Mask(mask) @ Function(fft) @ coils) + others)
    close(x[None], Minimize()(mri(kspace, mask, maps), (1, 4, 4)))


@pytest.mark.parametrize(
    "F", [Function(fft, lambda y: ifft(y).real), Function(torch.fft.rfft2, shape=(4, 4))]
)
def test_a_real_x_with_complex_measurements(F):
    b = torch.randn_like(F(randn(4, 4).real))
    K, rows = matrix_of(lambda x: F(x.real), (4, 4)), matrix_of(D, (4, 4)).real
    flat = b.flatten().numpy(force=True)
    x, _ = clarabel(
        lambda x: cp.sum_squares(K @ x - flat) / 2 + 0.05 * cp.norm1(rows @ x), (4, 4), False
    )
    found = Minimize().solve(SquaredDistance(b) @ F + L1(0.05) @ D + terms.Box(-9, 9))
    close(found.x, x, 1e-4)
    assert [dual.is_complex() for dual in found.dual] == [True, False, False]


def test_a_real_term_of_the_real_part():
    z = randn(5)
    x = Minimize()(SquaredDistance(z) + terms.NonNegative() @ Function(torch.real))
    close(x, torch.complex(z.real.relu(), z.imag))


def test_total_variation_is_that_of_the_layer():
    z = randn(2, 6, 5)
    objective = SquaredDistance(z) + GroupL2(0.3, dim=-3) @ D
    close(
        Minimize(tol=1e-10)(objective), torchpd.TVDenoise(0.3, isotropic=True, tol=1e-10)(z), 1e-4
    )
    assert "TVDenoise" in Minimize().explain(objective)


def test_gains_keep_their_phase_on_the_route_of_a_reconstruction():
    b, gains = randn(3, 3), randn(3, 3)
    rows, K = matrix_of(D, (3, 3)), matrix_of(gains.mul, (3, 3))
    flat = b.flatten().numpy(force=True)
    x, _ = clarabel(lambda x: cp.sum_squares(K @ x - flat) / 2 + 0.1 * cp.norm1(rows @ x), (3, 3))
    close(Minimize()(SquaredDistance(b) @ Mask(gains) + L1(0.1) @ D), x, 1e-3)


def test_a_failed_problem_leaves_shared_gradients_finite():
    z, gains = randn(2, 4), randn(4).requires_grad_()
    z[0, 0] = torch.nan
    layer = Minimize(on_failure="ignore")
    found = [layer(SquaredDistance(b) @ Mask(gains) + L1(0.1))[-1] for b in (z, z[1:])]
    close(*[torch.autograd.grad(x.real.sum(), gains)[0] for x in found], 1e-3)


def test_gradients_by_data_weights_and_coil_maps():
    kspace, mask, maps = scan(size=2, coils=2)
    layer, slope = Minimize(tol=1e-9, backward_tol=1e-6), randn(2, 2)

    def solved(kspace, maps, weight):
        found = layer.solve(mri(kspace, mask, maps, weight) + SquaredDistance(), (1, 2, 2))
        return (slope * found.x).real.sum() + found.objective

    inputs = [t.requires_grad_() for t in (kspace, maps, torch.tensor(0.1).double())]
    assert torch.autograd.gradcheck(solved, inputs, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_gradients_by_a_matrix(dtype):
    A, b, slope = (randn(*shape, dtype=dtype).requires_grad_() for shape in [(5, 3), (5,), (3,)])
    found = Minimize()(LeastSquares(Dense(A), b)), torch.linalg.solve(A.mH @ A, A.mH @ b)
    grads = [torch.autograd.grad((slope * x).real.sum(), (A, b)) for x in found]
    for ours, expected in zip(*grads, strict=True):
        close(ours, expected, 3e-3)


def test_precision_is_promoted():
    z = randn(4, dtype=torch.complex64)
    assert Minimize()(SquaredDistance(z) + L1(torch.ones(4).double())).dtype == torch.complex128
    assert Minimize()(SquaredDistance(z) + L1(torch.ones(()).double())).dtype == torch.complex64
    close(Minimize()(SquaredDistance(z.real) @ Scaling(z)), z.real / z, 1e-3)


def test_warm_starts_callbacks_and_failures():
    objective, shape, seen = mri(*scan(2)), (1, 4, 4), []
    found = Minimize().solve(objective, shape, callback=seen.append)
    assert seen[0].x.dtype == found.x.dtype and seen[0].dual[1].shape == (2, 1, 2, 4, 4)
    again = Minimize().solve(objective, shape, warm_start=found)
    assert (again.iterations < found.iterations / 4).all()
    close(Minimize().solve(objective, shape, warm_start=found.x.real).x, found.x)
    with pytest.raises(ValueError, match=r"must have shape \(2, 1, 4, 4\)"):
        Minimize().solve(objective, shape, warm_start=found.x[0])
    with pytest.raises(torchpd.SolveError):
        Minimize(max_iter=2, on_failure="raise")(objective, shape)
    z = randn(2, 4)
    z[0, 0] = torch.nan
    found = Minimize(on_failure="ignore").solve(SquaredDistance(z) + L1(0.3))
    assert found.status.tolist() == [Status.NOT_FINITE, Status.SOLVED]
    close(found.x[1], shrunk(z[1], 0.3))


def test_fixed_steps():
    kspace, mask, maps = scan(2)
    objective, shape = mri(kspace.requires_grad_(), mask, maps) + SquaredDistance(), (1, 4, 4)
    exact = Minimize().solve(objective, shape)
    close(Minimize(tol=0, max_iter=80)(objective, shape), exact.x, 1e-2)
    found = Unrolled(Minimize(), 80).solve(objective, shape)
    close(found.x, exact.x, 5e-2)
    close(found.objective, exact.objective, 1e-2)
    assert [d.shape for d in found.dual] == [d.shape for d in exact.dual]
    close(Unrolled(Minimize(), 3, tol=1e-7)(objective, shape), exact.x)
    few = Unrolled(Minimize(), 3)
    assert torch.autograd.gradcheck(
        lambda k: few(mri(k, mask, maps), shape), kspace, fast_mode=True
    )


@pytest.mark.parametrize("layer", [Minimize(), Unrolled(Minimize(), 2)])
@traces_terms
def test_compile(layer):
    def solved(z, gains):
        return layer(SquaredDistance(z) @ Mask(gains) + L1(0.2) @ D)

    inputs = randn(2, 3, 3).requires_grad_(), randn(3, 3).requires_grad_()
    found = torch.compile(solved, backend="aot_eager", fullgraph=True)(*inputs), solved(*inputs)
    close(*found)
    grads = [torch.autograd.grad(x.abs().sum(), inputs) for x in found]
    for ours, expected in zip(*grads, strict=True):
        close(ours, expected, 1e-3)


def test_transforms():
    z = randn(2, 4)

    def loss(x):
        return x.abs().square().sum()

    found = torch.func.vmap(
        torch.func.grad(lambda z: loss(Minimize()(SquaredDistance(z) + L1(0.3))))
    )
    close(found(z), torch.func.grad(lambda z: loss(shrunk(z, 0.3)))(z), 1e-3)


@pytest.mark.parametrize(
    "term",
    [
        terms.Box(0, 1),
        terms.Simplex(),
        terms.Poisson(torch.ones(3)),
        terms.Huber(torch.eye(3), torch.ones(3)),
        terms.Prox(lambda v, step: v),
    ],
)
def test_terms_without_a_meaning_are_refused(term):
    with pytest.raises(TypeError, match=f"{type(term).__name__} takes real numbers"):
        Minimize()(SquaredDistance(randn(3)) + term)


def test_other_refusals():
    z = randn(3)
    with pytest.raises(ValueError, match="adjoint of the operator of term 1"):
        Minimize()(SquaredDistance(z) @ Function(z.mul, z.mul))
    with pytest.raises(TypeError, match="weight must be real"):
        L1(z)
    with pytest.raises(TypeError, match=r"g\.target must be real.*Minimize"):
        LALM()(g=SquaredDistance(z), A=torch.eye(3), b=z.real)
    with pytest.raises(TypeError, match=r"C\.factor must be real.*Minimize"):
        LADMM()(f=L1(), g=SquaredDistance(z.real), B=-1, C=Mask(z))
