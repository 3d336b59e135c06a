"""What can be verified of the GPU path without a GPU."""

import functools
import importlib
import os
import subprocess
import sys
import types
import warnings
from pathlib import Path

import pytest
import torch
from cases import CASES, both_modes, every_layer, every_op, over, primal
from counting import Watch
from references import close, randn
from torch._subclasses.fake_tensor import FakeTensorMode
from unrolled import unrolled_cases

import torchpd
from examples.sample_data import random_qp, svm_data
from torchpd._denoise import backends, pipeline
from torchpd._denoise.derivative.regions import average_regions
from torchpd._denoise.problem.geometry import Geometry
from torchpd._denoise.problem.projections import Ball
from torchpd._jit import first_use
from torchpd._qp import routing
from torchpd._torch import custom_op


@pytest.fixture
def transparent_ops(monkeypatch):
    """Run the ops' bodies in the open, so that dispatch modes see inside."""
    from torchpd._denoise import statement as tv_denoise
    from torchpd._qp import qp, svm

    for op in (qp._op, svm._op, tv_denoise._op, tv_denoise._fixed_op):
        assert isinstance(op, custom_op.SolverOp)
        for name, body in (("forward", op._run), ("backward", op._run_backward)):
            monkeypatch.setattr(op, name, lambda *args, op=op, body=body: body(op._named(args)))


def watched(case, v, **options):
    layer, arguments = case.layer(backend="torch", **options), case.arguments(v.requires_grad_())
    with Watch() as watch:
        solution = layer.solve(**arguments)
        primal(solution.x).square().sum().backward()
    return watch, solution


@every_layer
@both_modes
def test_tol_zero_never_reads_the_device(transparent_ops, case, backward):
    assert watched(case, randn(2, 12), tol=0, max_iter=25, backward=backward)[0].syncs == 0


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("case", unrolled_cases.CASES)
def test_the_default_device_plays_no_part(case, backend):
    layer, fixed, given = case()
    if (case, backend) == (unrolled_cases.projection, "torch"):
        # An entropy with entries near zero stalls on that route, and says so.
        layer.max_iter, layer.on_failure = 100, "ignore"
    layer.backend, fast = backend, torchpd.Unrolled(layer, 3, fixed=fixed, tol=0.1)
    expected = unrolled_cases.exact(layer, fixed, given).x, fast(**given)
    with torch.device("meta"):
        found = unrolled_cases.exact(layer, fixed, given).x, fast(**given)
    torch.testing.assert_close(found, expected)


def test_convergence_is_read_only_now_and_then(transparent_ops):
    with Watch() as watch:
        solution = torchpd.TVDenoise(2.0, backend="torch").solve(randn(30, 30))
    assert 0 < watch.syncs <= solution.iterations / 20 + 5


@every_layer
def test_no_python_loop_over_the_batch(transparent_ops, case):
    one = randn(1, 12)
    few, many = (watched(case, one.repeat(count, 1))[0].launches for count in (2, 40))
    assert many <= 1.05 * few


@pytest.mark.parametrize(("kind", "launches", "syncs"), [("qp", 1400, 40), ("svm", 10_000, 150)])
def test_launches_and_syncs_of_the_route_in_torch(transparent_ops, kind, launches, syncs):
    names = ("features", "labels")
    data = (
        random_qp(100, 128) if kind == "qp" else dict(zip(names, svm_data(batch=(8,)), strict=True))
    )
    layer = torchpd.QP if kind == "qp" else functools.partial(torchpd.ElasticNetSVM, 0.01, 0.01)
    leaves = {name: value.requires_grad_(name != "labels") for name, value in data.items()}
    with Watch() as watch:
        layer(backend="torch")(**leaves).square().sum().backward()
    assert watch.launches <= launches and watch.syncs <= syncs


@pytest.fixture
def as_if_on_a_gpu(transparent_ops, monkeypatch):
    monkeypatch.setattr(routing, "_is_host", lambda device: False)


def counted(layer, data):
    leaves = {name: value.requires_grad_(name != "labels") for name, value in data.items()}
    for _ in range(2):  # the first call tries the kernels
        with Watch() as watch:
            layer(**leaves).square().sum().backward()
    return watch


@pytest.mark.parametrize("kind", ["qp", "svm"])
@pytest.mark.cpu_only
def test_a_tiny_problem_on_a_gpu_is_left_to_the_kernel(as_if_on_a_gpu, kind):
    data = dict(zip(("features", "labels"), svm_data(20, 5, (4,), related=2), strict=True))
    layer = torchpd.QP() if kind == "qp" else torchpd.ElasticNetSVM(0.01, 0.01)
    assert counted(layer, random_qp(10, 4) if kind == "qp" else data).launches <= 150


def test_a_large_batch_stays_on_its_gpu_without_a_copy(as_if_on_a_gpu, monkeypatch):
    monkeypatch.delattr("torchpd._qp.qp_statement._QPSolver.entries")
    assert counted(torchpd.QP(), random_qp(50, 256, shared=False)).launches > 500


def test_tol_zero_copies_no_tiny_problem(as_if_on_a_gpu, monkeypatch):
    monkeypatch.delattr("torchpd._qp.qp_statement._QPSolver.entries")
    assert counted(torchpd.QP(tol=0, max_iter=5), random_qp(10, 4)).syncs == 0


def test_svm_gradients_in_float32_alone(monkeypatch):
    features, labels = (tensor.float() for tensor in svm_data(batch=(4,)))
    upstream = torch.randn(4, 500)

    def gradient(leaf):
        x = torchpd.ElasticNetSVM(0.01, 0.01, backend="torch")(leaf.requires_grad_(), labels)
        return torch.autograd.grad(x, leaf, upstream.to(x))[0].flatten(1)

    exact = gradient(features.double())
    monkeypatch.setattr("torchpd._base.host._NARROW_DEVICES", (features.device.type,))
    assert ((gradient(features) - exact).norm(dim=1) <= 0.01 * exact.norm(dim=1)).all()


@over("qp", "lalm", "ladmm")
def test_a_missing_factorization_is_left_to_the_cpu(monkeypatch, case):
    v, refused = randn(2, 12), []
    expected = case(v, backend="torch")

    def lacking(function):
        def factorize(matrix, **options):
            refused.append(function)
            if len(refused) % 2:  # the second call is that on the CPU
                raise NotImplementedError
            return function(matrix, **options)

        return factorize

    for name in ("cholesky_ex", "eigh", "eigvalsh", "svd"):
        monkeypatch.setattr(torch.linalg, name, lacking(getattr(torch.linalg, name)))
    close(case(v, backend="torch"), expected, 0 if v.is_cpu else 1e-14)
    assert refused


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="a newer torch has the tag")
@pytest.mark.parametrize(
    ("name", "options", "capturable"),
    [
        ("tv", {}, False),
        ("tv", {"tol": 0, "max_iter": 3}, True),
        ("tv", {"tol": 0, "max_iter": 3, "backward_tol": 0.1}, False),
        ("tv", {"tol": 0, "max_iter": 3, "method": "chains"}, False),
        ("qp", {"tol": 0, "max_iter": 3}, False),
        ("svm", {}, False),
    ],
    ids=str,
)
def test_only_ops_that_never_wait_may_be_captured(name, options, capturable):
    with Watch() as watch:
        CASES[name](randn(2, 12).requires_grad_(), **options).sum().backward()
    ops = [getattr(torch.ops.torchpd, op, None) for op in watch.seen]
    unsafe = [torch.Tag.cudagraph_unsafe in op.default.tags for op in ops if op is not None]
    assert unsafe == [not capturable] * 2


@every_layer
def test_nothing_needs_float64(transparent_ops, monkeypatch, case):
    v = torch.randn(2, 12)
    monkeypatch.setattr("torchpd._base.host._NARROW_DEVICES", (v.device.type,))
    watch, solution = watched(case, v)
    assert solution.converged.all() and not watch.dtypes & {torch.float64, torch.complex128}


@every_layer
@pytest.mark.parametrize("device", ["cuda", "meta"])
@pytest.mark.slow(keep_every=3)
def test_fake_tensors_stay_on_their_device(transparent_ops, case, device):
    """Fake tensors refuse both mixed devices and any read of a value."""
    if device == "cuda" and not torch.backends.cuda.is_built():
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
    if device == "cuda" and torch.__version__ < "2.14" and not torch.cuda.is_available():
        pytest.skip("in older torch they need a driver")
    with FakeTensorMode():
        # Without a driver, autograd cannot record CUDA tensors; the meta device covers backward.
        v = torch.empty(2, 12, device=device, requires_grad=device == "meta")
        solution = case.solve(v, tol=0, max_iter=12)
        results = [primal(solution.x), *solution[1:]]
        if v.requires_grad:
            results += torch.autograd.grad(results[0].sum(), v)
    assert {result.device.type for result in results} == {device}


@every_op
def test_fake_implementations_match(case):
    real = case.solve(torch.randn(2, 12))
    with FakeTensorMode():
        fake = case.solve(torch.empty(2, 12))
    assert [(t.shape, t.dtype) for t in fake] == [(t.shape, t.dtype) for t in real]


@pytest.mark.parametrize("fault", ["crashes", "is wrong"])
def test_a_broken_kernel_warns_once_and_falls_back(monkeypatch, fault):
    def run(*arguments):
        if fault == "crashes":
            raise RuntimeError("no driver")
        return 0

    image = torch.rand(5, 5, device="cpu")
    monkeypatch.setattr("torchpd._denoise.cpu.checked_run.run", run)
    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(first_use, "_broken", set())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [torchpd.TVDenoise(0.1)(image) for _ in range(2)]
    assert ["fused kernel" in str(warning.message) for warning in caught] == [True]
    close(results[1], torchpd.TVDenoise(0.1, method="chains", backend="torch")(image), 0)


def test_a_broken_kernel_leaves_other_families_theirs(monkeypatch):
    monkeypatch.delattr("torchpd._denoise.cpu.checked_run.run")
    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(first_use, "_broken", set())
    with pytest.warns(RuntimeWarning, match="fused kernel"):
        torchpd.TVDenoise(0.1)(torch.rand(5, 5, device="cpu"))
    monkeypatch.delattr("torchpd._qp.in_torch.route.solve")
    assert CASES["qp"].solve(randn(2, 12)).converged.all()


@pytest.mark.parametrize("ndim", [1, 2])
def test_tv_needs_no_operation_that_apple_gpus_lack(transparent_ops, ndim):
    image = randn(2, 9, 9).requires_grad_()
    with Watch() as watch:
        torchpd.TVDenoise(0.5, ndim=ndim, backend="torch")(image).square().sum().backward()
    assert watch.launches > 100 and not {"cummin", "scatter_reduce"} & set(watch.seen)


def test_a_flow_rounded_to_just_inside_its_bound_parts_no_tie():
    """The stencil, which a GPU runs in place of chains, leaves such flows."""
    data, weight = torch.tensor([[[0, 0.1]]]), torch.full((1, 1, 1), 0.05)
    ball, solved = Ball(Geometry((1.0,), False, False, False), weight), torch.zeros(1)
    dual = torch.tensor([[[[-0.05 * (1 - 1e-6), 0]]]])
    found = torchpd.Solution(weight.expand_as(data), dual, solved.long(), solved.long(), solved)
    close(average_regions(ball, 20 * data, data, found, False)[0], torch.ones_like(data), 1e-6)


def test_a_triton_without_tuples_warns_and_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", types.SimpleNamespace(__version__="3.2.0"))
    monkeypatch.delitem(sys.modules, "torchpd._denoise.gpu", raising=False)
    monkeypatch.setitem(backends._MODULES, "cpu", "gpu")
    monkeypatch.setattr(backends, "_imported", importlib.import_module)
    monkeypatch.setattr(pipeline, "_kept_route", pipeline._route)
    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(first_use, "_broken", set())
    image = torch.rand(5, 5, device="cpu", requires_grad=True)

    def gradient(backend):
        x = torchpd.TVDenoise(0.1, backend=backend)(image)
        return torch.autograd.grad(x.square().sum(), image)[0]

    with pytest.warns(RuntimeWarning, match="need Triton 3.3") as caught:
        close(gradient("auto"), gradient("torch"), 0)
    assert len(caught) == 1


@pytest.mark.parametrize("check", ["interpret", "compile"])
def test_triton_kernels(check, tmp_path, request):
    """In a process of its own, because Triton picks its mode on import."""
    pytest.importorskip("triton", "3.3" if check == "compile" else "3.8")
    env = os.environ | {
        "TRITON_INTERPRET": str(int(check == "interpret")),
        "TRITON_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    script = Path(__file__).parents[1] / "denoise" / "triton_checks.py"
    command = [sys.executable, script, check, *["all"] * request.config.getoption("--all")]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
