"""Products, sums and transposes of operators, and adjoints from autograd."""

import copy
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from references import seeded
from torch.testing import assert_close

import torchpd
from torchpd import terms
from torchpd._torch.packing import pack, unpack
from torchpd.operators import Convolution, Dense, FiniteDifference, Function, Identity, Mask, Stack


def noise(*shape, seed=0):
    return seeded(seed, shape)


K, L, D = Convolution(noise(3, 3)), Convolution(noise(2, 3, seed=1)), FiniteDifference()
NEUMANN = FiniteDifference(boundary="neumann")
M, N, W = noise(4, 5), noise(5, 5, seed=1), noise(6, 5, seed=2)
PERIODIC = {
    "product": (K @ L, lambda x: K(L(x))),
    "sum": (K - 2 * L.T + 3, lambda x: K(x) - 2 * L.adjoint(x) + 3 * x),
    "differences": (-D @ (K + L) / 4, lambda x: -D(K(x) + L(x)) / 4),
    "transposed": ((K @ L).T, lambda x: L.adjoint(K.adjoint(x))),
    "laplacian": (1 - D.T @ D, lambda x: x - D.adjoint(D(x))),
    "per sample": (noise(2, 1, 1) * K + L, lambda x: noise(2, 1, 1) * K(x) + L(x)),
    "rows": (K @ Convolution(noise(3)), lambda x: K(Convolution(noise(3))(x))),
}
OTHERS = {
    "weighted": (W * K + L, lambda x: W * K(x) + L(x)),
    "masked": (Mask(W > 0) @ K, lambda x: (W > 0) * K(x)),
    "two bases": (NEUMANN @ K, lambda x: NEUMANN(K(x))),
    "matrix": (M @ K, lambda x: K(x) @ M.T),
    "second differences": (D @ D, lambda x: D(D(x))),
}


@pytest.mark.parametrize("name", PERIODIC | OTHERS)
def test_an_expression_is_the_map_that_it_spells(name):
    A, by_hand = (PERIODIC | OTHERS)[name]
    x = noise(2, 6, 5, seed=3)
    y = noise(*A(x).shape, seed=4)
    assert_close((A(x) * y).sum(), (x * A.adjoint(y)).sum())
    assert_close(A.T(y), A.adjoint(y))
    assert (A.input_ndim, A.output_ndim) == (2, y.ndim - 1) == (A.T.output_ndim, A.T.input_ndim)
    packed = pack(A)
    assert not packed.objects
    for same in (A, unpack(packed), copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        assert_close(same(x), by_hand(x))
    basis = torch.eye(30, dtype=x.dtype).reshape(30, 1, 6, 5).expand(30, 2, 6, 5)
    exact = torch.linalg.matrix_norm(by_hand(basis).flatten(2).transpose(0, 1), 2)
    assert ((exact * 0.999 <= A.norm(x)) & (A.norm(x) <= exact * 1.2)).all()
    gram = A.torchpd_gram(x)
    if name in OTHERS:
        assert gram is None
    else:
        through_fft = torch.fft.irfft2(gram.values * torch.fft.rfft2(x), x.shape[-2:])
        assert_close(through_fft, A.adjoint(A(x)))


@pytest.mark.parametrize(
    ("A", "matrix"),
    [
        (M @ Dense(N).T, M @ N.T),
        (Dense(M) @ N.to_sparse() - M / 2, M @ N - M / 2),
        (N + 2 * Identity(), N + 2 * torch.eye(5)),
        (M[:, 0] * Dense(M) @ Mask(N[0]), M[:, :1] * M * N[0]),
        (np.float64(3) * Dense(M.T).T, 3 * M),
        (sum([Dense(M), Dense(M) * 2]), 3 * M),
    ],
)
def test_explicit_matrices_survive(A, matrix):
    assert_close(A.torchpd_matrix(noise(5)), matrix)
    assert_close(A(noise(5)), matrix @ noise(5))
    assert A.torchpd_input_shape() == (5,)


def test_identities_vanish_and_numbers_merge():
    assert Identity() @ K @ Identity() is K and 2 * K / 2 is K and K.T.T is K
    assert repr(2 * D @ (3 * D.T - D.T)) == (
        "2 * FiniteDifference() @ (3 * FiniteDifference().T - FiniteDifference().T)"
    )


def test_a_mask_keeps_excluding_entries():
    data = torch.full((6, 5), torch.nan, dtype=W.dtype)
    first, second = Mask(W > 0) @ K, Mask(W < -1) @ L
    assert torch.equal((2 * first).torchpd_observed(data).isnan(), W > 0)
    assert torch.equal((first + second).torchpd_observed(data).isnan(), (W > 0) | (W < -1))


def test_a_subclass_may_keep_its_own_t():
    class Timed(Dense):
        def __init__(self):
            super().__init__(M)
            self.T = 7

    assert Timed().T == 7


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: K @ N, r"operator\(x\) to apply it"),
        (lambda: K * L, "compose operators with @"),
        (lambda: K + D, "one shape"),
        (lambda: Dense(M) + M.T, "one shape"),
        (lambda: K / 0, "must not be zero"),
        (lambda: K + "blur", "must be a torch.Tensor"),
        (lambda: Function(torch.relu).adjoint(W), "not linear"),
        (lambda: Function(lambda x: x + 1).adjoint(W), "not linear"),
        (lambda: Function(torch.Tensor.detach).adjoint(W), "cannot differentiate"),
        (lambda: Function(lambda x: x[..., ::2]).adjoint(W), r"Function\(forward, shape="),
        (lambda: Function(torch.neg, shape=(3, 3), input_ndim=1), "input_ndim=1"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("told", [True, False])
def test_autograd_supplies_the_adjoint(mode, told):
    with mode():
        matrix, y = noise(4, 6), noise(3, 4)
        A = Function(lambda x: x.flatten(-2) @ matrix.T, shape=(2, 3) if told else None)
        if not told:
            A(noise(5, 2, 3))
        x = A.adjoint(y)
    assert_close(x, (y @ matrix).reshape(3, 2, 3))
    assert not x.requires_grad


def test_the_adjoint_is_differentiable():
    def adjoint(kernel, y):
        return Function(lambda x: F.conv1d(x, kernel), shape=(1, 6)).adjoint(y)

    kernel, y = noise(1, 1, 3).requires_grad_(), noise(2, 1, 4).requires_grad_()
    assert torch.autograd.gradcheck(adjoint, (kernel, y))
    assert_close(torch.vmap(adjoint, (None, 0))(kernel, y[None])[0], F.conv_transpose1d(y, kernel))


def test_a_stack_takes_a_bare_callable():
    A, y = Stack([M, lambda x: x[..., ::2]]), noise(2, 7)
    assert_close(A.adjoint(y), y @ torch.cat([M, torch.eye(5)[::2]]))


class Physics:
    def A(self, x):
        return x @ M.T

    def A_adjoint(self, y):
        return y @ M

    def __call__(self, x):
        raise AssertionError("a call would add noise")


def test_a_physics_stands_for_an_operator():
    x = noise(5)
    assert_close((Physics() @ Dense(N))(x), M @ N @ x)
    assert_close((Dense(M.T) @ Physics())(x), M.T @ M @ x)
    nearest = torchpd.LALM()(f=terms.SquaredDistance(), A=Physics(), b=M @ x)
    assert_close(nearest, M.pinverse() @ M @ x, atol=1e-6, rtol=0)


def test_a_varying_blur_as_algebra_as_a_callable_and_with_its_adjoint():
    measured, ramp = noise(1, 6, 5), torch.linspace(0, 1, 5, dtype=W.dtype)
    sharp = Convolution(torch.tensor([[0.1, 0.8, 0.1]], dtype=W.dtype))
    layer, results = (
        torchpd.TVReconstruct(0.1, tol=0, max_iter=8, backward="unrolled", method="linearized"),
        [],
    )
    for spelling in range(3):
        kernel = torch.tensor([[0.2], [0.7], [0.1]], dtype=W.dtype, requires_grad=True)
        wide = Convolution(kernel)

        def forward(x, wide=wide):
            return ramp * wide(x) + (1 - ramp) * sharp(x)

        def adjoint(y, wide=wide):
            return wide.adjoint(ramp * y) + sharp.adjoint((1 - ramp) * y)

        x = layer(
            measured, [(forward, adjoint), ramp * wide + (1 - ramp) * sharp, forward][spelling]
        )
        results.append((x, *torch.autograd.grad(x.square().sum(), kernel)))
    assert_close(results[1:], [results[0]] * 2, atol=1e-4, rtol=1e-4)


def test_a_callable_may_give_complex_measurements():
    def forward(x):
        return torch.fft.fft2(x, norm="ortho") * (W > -1)

    def adjoint(y):
        return torch.fft.ifft2(y * (W > -1), norm="ortho")

    measured, layer = forward(noise(1, 6, 5)), torchpd.TVReconstruct(0.1, tol=0, max_iter=5)
    assert_close(layer(measured, forward), layer(measured, (forward, adjoint)), atol=1e-4, rtol=0)
