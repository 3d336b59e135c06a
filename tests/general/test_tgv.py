"""`TGVDenoise` against CVXPY and finite differences, and as a drop-in layer."""

import io

import cvxpy as cp
import numpy as np
import pytest
import torch

from torchpd import ConvergenceWarning, TGVDenoise
from torchpd._torch.packing import pack, unpack
from torchpd.operators._tgv import Bends, Image, Jumps

BOUNDARIES = ["periodic", "neumann"]


def shaded(*shape):
    ramp = torch.linspace(0, 1, shape[-1], dtype=torch.float64)
    return ramp + (ramp > 0.5) + 0.2 * torch.randn(shape, dtype=torch.float64)


def by_cvxpy(image, weight, ratio, boundary):
    """As docs/api.md states it."""

    def matrices(size):
        eye, inner = np.eye(size), np.eye(size)
        forward, backward = np.roll(eye, 1, 1) - eye, eye - np.roll(eye, -1, 1)
        if boundary == "neumann":
            forward[-1] = inner[0] = inner[-1] = 0
        return forward, backward, inner

    def total(weights, *parts):
        lengths = cp.norm(cp.vstack([cp.vec(part, order="C") for part in parts]), axis=0)
        return np.broadcast_to(weights, image.shape).ravel() @ lengths

    (F0, B0, I0), (F1, B1, I1) = map(matrices, image.shape)
    x, w0, w1 = (cp.Variable(image.shape) for _ in range(3))
    shear = I0 @ (w0 @ B1.T + B0 @ w1) @ I1 / 2
    jumps = total(weight, F0 @ x - w0, x @ F1.T - w1)
    bends = total(ratio * weight, I0 @ B0 @ w0, w1 @ B1.T @ I1, shear, shear)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - image.cpu().numpy()) / 2 + jumps + bends))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return torch.tensor(x.value), problem.value


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_against_cvxpy(boundary):
    images, weight = shaded(2, 6, 7), 0.05 + 0.1 * torch.rand(2, 6, 7, dtype=torch.float64)
    found = TGVDenoise(weight, 0.8, boundary=boundary, tol=1e-7).solve(images)
    assert found.status.shape == (2,) and found.converged.all()
    assert found.dual.shape == (2, 5, 6, 7)
    for index, image in enumerate(images):
        x, value = by_cvxpy(image, weight[index].cpu().numpy(), 0.8, boundary)
        torch.testing.assert_close(found.x[index], x, atol=2e-5, rtol=0)
        assert found.objective[index].item() == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("shape", [(4, 5), (1, 4), (2, 1)])
@pytest.mark.parametrize("A", [Image(), *(A(b) for A in (Jumps, Bends) for b in BOUNDARIES)])
def test_operators_have_their_adjoint_and_norm_and_pack(A, shape):
    x = torch.randn(2, 3, *shape, dtype=torch.float64)
    y = torch.randn_like(A(x))
    torch.testing.assert_close((x * A.adjoint(y)).sum(), (A(x) * y).sum())
    matrix = A(torch.eye(x[0].numel()).view(-1, 3, *shape)).flatten(1)
    assert torch.linalg.matrix_norm(matrix, 2) ** 2 <= A.torchpd_squared_norm(x, 1) + 1e-4
    assert not pack(A).objects and torch.equal(unpack(pack(A))(x), A(x))


def test_a_ramp_is_kept():
    ramp = 0.3 * torch.arange(8.0).double()[:, None] - 0.2 * torch.arange(9.0)
    torch.testing.assert_close(TGVDenoise(0.1, boundary="neumann")(ramp), ramp, atol=1e-5, rtol=0)
    assert (TGVDenoise(0.1, tol=1e-4)(ramp) - ramp).abs().max() > 0.1


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_gradients_against_finite_differences(boundary):
    given = [shaded(5, 6), *torch.tensor([0.08, 0.7], dtype=torch.float64)]
    probe = torch.randn_like(given[0])

    def loss(image, weight, ratio):
        return (TGVDenoise(1.0, ratio, boundary=boundary)(image, weight) * probe).sum()

    leaves = [part.clone().requires_grad_() for part in given]
    for index, grad in enumerate(torch.autograd.grad(loss(*leaves), leaves)):
        move = 1e-4 * torch.randn_like(grad)
        ahead, behind = (
            loss(*given[:index], given[index] + step, *given[index + 1 :]) for step in (move, -move)
        )
        assert (grad * move).sum().item() == pytest.approx((ahead - behind).item() / 2, rel=5e-3)


def test_a_learned_layer_trains_pickles_and_loads():
    layer, image = TGVDenoise(0.1, 0.7, learn_weight=True, learn_ratio=True), shaded(6, 6).float()
    layer(image).square().sum().backward()
    assert layer.log_weight.grad < 0 and layer.log_ratio.grad < 0
    torch.save(layer, file := io.BytesIO())
    other = TGVDenoise(1.0, 1.0, learn_weight=True, learn_ratio=True)
    other.load_state_dict(layer.state_dict())
    for copy in (other, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(copy(image), layer(image))


def test_precision_and_memory_format_are_kept():
    images = shaded(1, 2, 6, 6).half().contiguous(memory_format=torch.channels_last)
    x = TGVDenoise(0.1)(images)
    assert x.dtype == torch.half and x.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(x, TGVDenoise(0.1)(images.float()).half())


def test_warm_starts_and_callbacks():
    layer, image, steps = TGVDenoise(0.1, 0.7), shaded(8, 8).float(), []
    cold = layer.solve(image, callback=steps.append)
    assert len(steps) == cold.iterations and steps[0].x.shape == image.shape
    assert layer.solve(image, warm_start=cold).iterations < cold.iterations / 2
    torch.testing.assert_close(layer.solve(image, warm_start=cold.x).x, cold.x, atol=1e-3, rtol=0)


def test_a_failure_names_the_layer():
    with pytest.warns(ConvergenceWarning, match="^TGVDenoise: 2 of 2 problems"):
        TGVDenoise(0.1, max_iter=2)(shaded(2, 6, 6))


def test_bad_arguments_are_named():
    image = torch.rand(4, 5, 5)
    with pytest.raises(ValueError, match="weight must be a number or have as many dimensions"):
        TGVDenoise(0.1)(image, torch.ones(4))
    with pytest.raises(ValueError, match="ratio must be a number or have as many dimensions"):
        TGVDenoise(0.1, torch.ones(4))(image)
    with pytest.raises(ValueError, match="weight.* has negative entries"):
        TGVDenoise(0.1)(image, torch.tensor(-1.0))
    with pytest.raises(ValueError, match="boundary must be one of"):
        TGVDenoise(0.1, boundary="reflect")
    with pytest.raises(TypeError, match="input must be a floating-point"):
        TGVDenoise(0.1)(image.long())


def test_no_matmul_between_objects_which_older_compilers_cannot_trace(monkeypatch):
    monkeypatch.delattr("torchpd.terms._base.Term.__matmul__")
    layer, image = TGVDenoise(0.1, tol=0, max_iter=2), shaded(4, 4)
    assert layer(image).shape == image.shape
