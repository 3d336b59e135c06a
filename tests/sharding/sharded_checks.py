"""What every rank checks. The references are solves of the whole problem in one process."""

import contextlib
import datetime
import itertools
import pickle
import sys
import traceback
import warnings
from pathlib import Path
from unittest import mock

import cvxpy as cp
import pytest
import torch
import torch.distributed as dist
from cases import CASES, primal
from leaving import leave
from references import close
from torch.distributed.tensor import (
    DTensor,
    Partial,
    Replicate,
    Shard,
    distribute_tensor,
    init_device_mesh,
)
from versions import BUILDS_MODELS

import torchpd
from torchpd import Status, TVDenoise
from torchpd._denoise.sharded import borders, method
from torchpd.operators import FiniteDifference, Function
from torchpd.terms import L1, SquaredDistance

CHECKS = {}
FINE = {"tol": 1e-9, "backward_tol": 1e-4}


def check(function):
    CHECKS[function.__name__] = function
    return function


def dealt(mesh, tensor, *dims):
    placements = [Replicate() if dim is None else Shard(dim) for dim in dims]
    return distribute_tensor(tensor.detach(), mesh, placements).requires_grad_(tensor.requires_grad)


def whole(tensor):
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def gradients(x, *leaves):
    ramp = torch.arange(x.numel()).view(x.shape).to(x.dtype).cos()
    return [whole(grad) for grad in torch.autograd.grad((whole(x) * ramp).real.sum(), leaves)]


@check
def iterates_are_those_of_the_whole(mesh):
    shapes = (2, 1), (2, 2, 3), (4, 5, 3), (1, 7, 3, 18), (1, 150, 4), (2, 40)
    kinds = itertools.product(shapes, ("periodic", "neumann"), (False, True), ("auto", "torch"))
    for shape, boundary, isotropic, backend in kinds:
        options = {"boundary": boundary, "isotropic": isotropic, "backend": backend}
        layer = TVDenoise(0.3, ndim=len(shape) - 1, tol=0, max_iter=23, **options)
        y = 50 + (4 * rand(*shape)).floor()
        with mock.patch.object(method, "_CHECKED_AT_ONCE", 1):
            found = layer.solve(dealt(mesh, y, 1), progress=mesh.get_rank() == 1)
        expected = layer.solve(y)
        assert found.x.placements == (Shard(1),) and found.dual.placements == (Shard(2),)
        for name in ("x", "dual", "residual", "objective"):
            close(whole(getattr(found, name)), getattr(expected, name), 1e-9)


@check
def gradients_of_input_and_weights(mesh):
    weights = ((), None), ((1, 4, 3, 4), 1), ((2, 4, 1, 1), None), ((1, 4, 3, 4), 1)
    kinds = itertools.product(("periodic", "neumann"), (False, True))
    for (boundary, isotropic), (shape, dim) in zip(kinds, weights, strict=True):
        layer = TVDenoise(0.1, ndim=3, boundary=boundary, isotropic=isotropic, **FINE)
        y = rand(2, 4, 3, 4).requires_grad_()
        w = (0.03 + 0.1 * rand(*shape)).requires_grad_()
        parts = dealt(mesh, y, 1), w if dim is None else dealt(mesh, w, dim)
        found, expected = layer(*parts), layer(y, w)
        close(whole(found), expected, 1e-4)
        for one, other in zip(gradients(found, *parts), gradients(expected, y, w), strict=True):
            close(one, other, 2e-3)


@check
def an_empty_batch_has_a_backward_pass(mesh):
    y, w = rand(0, 6, 4).requires_grad_(), torch.tensor(0.1).double().requires_grad_()
    part = dealt(mesh, y, 1)
    of_y, of_w = gradients(TVDenoise(0.1)(part, w), part, w)
    assert of_y.shape == y.shape and of_w == 0


@check
def defaults_in_float32(mesh):
    steps = (torch.arange(40)[:, None] // 9 + torch.arange(33) // 12) % 2
    y = (steps + 0.2 * torch.randn(40, 33)).requires_grad_()
    for isotropic, weight in (False, 0.1), (True, 0.1), (False, 0.5), (False, 1000.0):
        layer = TVDenoise(weight, isotropic=isotropic, learn_weight=True)
        found, expected = layer.solve(part := dealt(mesh, y, 0)), layer.solve(y)
        assert found.converged.all() and found.x.dtype == torch.float32
        assert (whole(found.x) - expected.x).square().mean().sqrt() < 5e-4
        one, other = gradients(found.x, part)[0], gradients(expected.x, y)[0]
        assert (one - other).norm() < 0.05 * other.norm() + 1e-3 * y.numel() ** 0.5, (
            isotropic,
            weight,
        )


@check
def an_outlier_excuses_no_gap_elsewhere(mesh):
    steps = (torch.arange(24)[:, None] // 9 + torch.arange(20) // 12) % 2
    y = steps + 0.2 * torch.randn(24, 20)
    y[3, 3] = 30
    expected = TVDenoise(0.1, tol=1e-9)(y.double())
    y[3, 3] = 1e5
    found = TVDenoise(0.1).solve(dealt(mesh, y, 0))
    assert found.converged and found.x.dtype == found.residual.dtype == torch.float32
    assert (whole(found.x) - expected)[y < 30].abs().max() < 1e-3


@check
def an_offset_hides_no_jumps_from_the_gradient(mesh):
    shifted, layer = torch.rand(12, 10) + 3000, TVDenoise(0.1, isotropic=True)
    y, part = (shifted - 3000).requires_grad_(), dealt(mesh, shifted, 0).requires_grad_()
    grad = torch.randn(12, 10)
    (expected,) = torch.autograd.grad(layer(y), y, grad)
    (found,) = torch.autograd.grad(layer(part), part, dealt(mesh, grad, 0))
    assert (whole(found) - expected).norm() < 0.03 * expected.norm()


@check
def other_variants(mesh):
    y = rand(2, 7, 5).requires_grad_()
    for layer in (
        TVDenoise(0.1, couple_channels=True, isotropic=True, **FINE),
        TVDenoise(0.1, lower=0.4, upper=0.6, **FINE),
        TVDenoise(0.1, isotropic=True, lower=0.4, boundary="neumann", **FINE),
        TVDenoise((0.2 * rand(1, 7, 1), 0.05), isotropic=True, **FINE),
        TVDenoise(0.1, axis_weights=(2, 0.5), **FINE),
    ):
        found, expected = layer(part := dealt(mesh, y, 1)), layer(y)
        close(whole(found), expected, 1e-4)
        close(gradients(found, part)[0], gradients(expected, y)[0], 2e-3)
    z = torch.complex(*y.detach())
    own = z.chunk(mesh.size())[mesh.get_rank()]
    part = DTensor.from_local(own, mesh, [Shard(0)], shape=z.shape, stride=z.stride())
    found = torchpd.functional.tv_denoise(part, 0.1, **FINE).to_local()
    assert (
        found - TVDenoise(0.1, **FINE)(z).chunk(mesh.size())[mesh.get_rank()]
    ).abs().max() < 1e-4


@check
def warm_starts_callbacks_and_objectives(mesh):
    y, layer, seen = rand(9, 6).requires_grad_(), TVDenoise(0.1, boundary="neumann"), []
    found = layer.solve(part := dealt(mesh, y, 0), callback=lambda step: seen.append(step.x.shape))
    assert seen == [y.shape] * found.iterations.item()
    assert layer.solve(part, warm_start=found).iterations == 0
    close(whole(torch.autograd.grad(found.objective, part)[0]), y - layer(y), 1e-3)
    x = layer(part).relu_()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(x.to_local().sum(), part, create_graph=True)
    close(gradients(layer(part).relu_(), part)[0], gradients(layer(y), y)[0], 2e-3)
    assert pickle.loads(pickle.dumps(found.status)) == Status.SOLVED


@check
def a_nan_on_one_rank_spoils_its_problem_alone(mesh):
    y = rand(2, 6, 4)
    y[0, -1, 0] = torch.nan
    with pytest.warns(torchpd.ConvergenceWarning, match="NOT_FINITE"):
        found = TVDenoise(0.1, **FINE).solve(dealt(mesh, y, 1))
    assert found.status.tolist() == [Status.NOT_FINITE, Status.SOLVED]
    assert whole(found.x)[0].isnan().all()
    close(whole(found.x)[1], TVDenoise(0.1, **FINE)(y[1]), 1e-4)


@check
def only_borders_travel(mesh):
    sent, exchange = [], dist.batch_isend_irecv

    def counted(messages):
        sent.append(sum(m.tensor.numel() for m in messages if m.op is dist.isend))
        return exchange(messages)

    with mock.patch.object(borders.dist, "batch_isend_irecv", counted):
        TVDenoise(0.1, tol=0, max_iter=5)(dealt(mesh, rand(90, 11), 0))
    assert 0 < max(sent) <= 2 * 5 * 5 * 11  # sides, depth, arrays and width


@check
def every_layer_takes_a_sharded_batch(mesh):
    for (name, case), count in zip(CASES.items(), itertools.cycle((4, 5))):
        v, layer = torch.randn(count, 12, dtype=torch.float64).requires_grad_(), case.layer()
        given, part = case.arguments(v), dealt(mesh, v, 0)
        spread = case.arguments(part.full_tensor())
        for key, value in given.items():
            if isinstance(value, torch.Tensor) and value.requires_grad:
                spread[key] = DTensor.from_local(spread[key], mesh, [Replicate()]).redistribute(
                    mesh, [Shard(0)]
                )
            elif isinstance(value, SquaredDistance):
                spread[key] = SquaredDistance(part)
        found, expected = layer.solve(**spread), layer.solve(**given)
        assert primal(found.x).placements == (Shard(0),), name
        assert found.converged.tolist() == [True] * count
        close(whole(primal(found.x)), primal(expected.x), 1e-4)
        close(found.objective, expected.objective, 1e-4)
        close(gradients(primal(found.x), part)[0], gradients(primal(expected.x), v)[0], 1e-3)


@check
def shared_tensors_get_the_sum_over_ranks(mesh):
    y, gain, Q = rand(5, 4, 4), rand(4, 4).requires_grad_(), torch.eye(4).double().requires_grad_()
    x, point = cp.Variable(4), cp.Parameter(4)
    scale, sparse = cp.Parameter(nonneg=True), Q.detach().to_sparse().requires_grad_()
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - point) + scale * cp.norm1(x)))
    w, models = torch.tensor(0.3).double().requires_grad_(), []
    if BUILDS_MODELS:
        cvx = torchpd.CvxpyLayer(model, [point, scale], [x])
        models = [(lambda y: cvx(y, w)[0], w)]
    tgv, K = (
        torchpd.TGVDenoise(0.05, learn_ratio=True).double(),
        Function(lambda x: (1 + gain) * x, input_ndim=2),
    )
    for solve, leaf in (
        (
            lambda y: torchpd.Minimize()(SquaredDistance(y) @ K + L1(0.05) @ FiniteDifference()),
            gain,
        ),
        (lambda y: torchpd.functional.tv_reconstruct(y, K, 0.05, boundary="neumann"), gain),
        (lambda y: torchpd.functional.qp(Q, -y, upper=0.5), Q),
        (lambda y: torchpd.QP()(sparse, -y, upper=0.5), sparse),
        *models,
        (tgv, tgv.log_ratio),
    ):
        found, expected = solve(dealt(mesh, y, 0)), solve(y)
        close(whole(found), expected, 1e-4)
        close(gradients(found, leaf)[0].to_dense(), gradients(expected, leaf)[0].to_dense(), 1e-3)


@check
def functions_pass_their_keywords_on(mesh):
    features, labels = rand(4, 9, 3), rand(4, 9).round() * 2 - 1
    for solve in (
        lambda y: torchpd.functional.elastic_net_svm(y, labels[0], 0.01, 0.1, intercept=True),
        lambda y: torchpd.functional.tv_denoise(y, 0.1, ndim=1, upper=0.6, tol=0, max_iter=3),
    ):
        close(whole(solve(dealt(mesh, features, 0))), solve(features), 1e-6)


@check
def a_mesh_of_batch_and_signal(mesh):
    for shape in (1, mesh.size()), (mesh.size(), 1):
        grid, y = init_device_mesh("cpu", shape), rand(3, 7, 4).requires_grad_()
        w, layer = (0.2 * rand(3, 1, 1)).requires_grad_(), TVDenoise(0.1, **FINE)
        found, expected = layer(part := dealt(grid, y, 0, 1), w), layer(y, w)
        assert found.placements == part.placements
        for one, other in zip(gradients(found, part, w), gradients(expected, y, w), strict=True):
            close(one, other, 2e-3)


@check
def other_placements_are_refused(mesh):
    y, layer, D = rand(6, 6, 6), TVDenoise(0.1), FiniteDifference()
    for call in (
        lambda: layer(dealt(mesh, y, 2)),
        lambda: layer(DTensor.from_local(y, mesh, [Partial()])),
        lambda: TVDenoise(0.1, couple_channels=True)(dealt(mesh, y, 0)),
        lambda: torchpd.TGVDenoise(0.1)(dealt(mesh, y, 1)),
        lambda: torchpd.QP()(dealt(mesh, torch.eye(6), 0), y[0]),
        lambda: torchpd.LALM()(SquaredDistance(y[0]), A=dealt(mesh, y[0], 0)),
        lambda: torchpd.TVReconstruct(0.1)(dealt(mesh, y, 1), torchpd.operators.Identity()),
        lambda: torchpd.Minimize()(SquaredDistance(dealt(mesh, y, 1)) + L1() @ D),
    ):
        with pytest.raises(ValueError, match="sharded along a batch dimension.*redistribute"):
            call()
    with pytest.raises(ValueError, match="sharded otherwise"):
        layer(dealt(mesh, y, 0), dealt(mesh, y, 1))
    with pytest.raises(ValueError, match="needs the whole signal"):
        TVDenoise(0.1, backward="unrolled")(dealt(mesh, y, 1))


@check
def an_error_on_one_rank_is_raised_on_all(mesh):
    y, w, layer = (
        rand(6, 6, 4).requires_grad_(),
        torch.full((6, 6, 4), 0.1),
        TVDenoise(0.1, isotropic=True),
    )
    w[-1, -1] = -1
    for dim in (0, 1):
        with pytest.raises(ValueError, match="negative entries"):
            layer(dealt(mesh, y, dim), dealt(mesh, w, dim))

    def broken(where):
        failing = mock.patch(where, side_effect=OSError("unplugged"))
        return failing if mesh.get_rank() == 1 else contextlib.nullcontext()

    advance = "torchpd._denoise.solve.fused.TVMethod.advance"
    with broken(advance), pytest.raises((OSError, RuntimeError), match="unplugged"):
        layer(dealt(mesh, y, 1))
    for dim, where in ((1, advance), (0, "torchpd._denoise.solver.implicit_gradient")):
        x = layer(dealt(mesh, y, dim), torch.tensor(0.1, requires_grad=True))
        with broken(where), pytest.raises((OSError, RuntimeError), match="unplugged"):
            x.to_local().sum().backward()
    close(whole(layer(dealt(mesh, y, 1))), layer(y), 1e-3)  # the ranks are still in step


def main(rank, ranks, folder, names):
    torch.set_num_threads(1)
    warnings.simplefilter("error", torchpd.ConvergenceWarning)
    patience, store = datetime.timedelta(seconds=120), (folder / "store").as_uri()
    dist.init_process_group("gloo", store, patience, ranks, rank)
    mesh = init_device_mesh("cpu", (ranks,))
    for name in names or CHECKS:
        torch.manual_seed(0)
        try:
            CHECKS[name](mesh)
        except BaseException:
            (folder / f"{name}.{rank}").write_text(traceback.format_exc())
            raise
        (folder / f"{name}.{rank}").write_text("passed")
    kept = TVDenoise(0.1, backend="torch").solve(dealt(mesh, rand(6, 4).requires_grad_(), 0))
    leave()
    assert kept.x.requires_grad  # neither a result nor its graph has kept the group


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
