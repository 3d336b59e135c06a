"""What can be verified of the GPU path without a GPU."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from cases import both_modes, every_layer, every_op, primal
from references import close, randn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchpd
from torchpd._jit import first_use
from torchpd._torch import custom_op

aten = torch.ops.aten
HOST_READS = (
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten.equal,
    aten.is_nonzero,
    aten._unique2,
)


@pytest.fixture
def transparent_ops(monkeypatch):
    """Run the ops' bodies in the open, so that dispatch modes see inside."""
    from torchpd._denoise import statement as tv_denoise
    from torchpd._qp import qp, svm

    for op in (qp._op, svm._op, tv_denoise._op):
        assert isinstance(op, custom_op.SolverOp)
        monkeypatch.setattr(op, "forward", op._run_op)
        monkeypatch.setattr(op, "backward", op._run_backward)


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.syncs, self.operations, self.dtypes = 0, 0, set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        masks = op.overloadpacket is aten.index and any(
            i is not None and i.dtype == torch.bool for i in args[1]
        )
        self.syncs += op.overloadpacket in HOST_READS or masks
        self.operations += 1
        result = op(*args, **(kwargs or {}))
        self.dtypes.add(getattr(result, "dtype", None))
        return result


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


def test_convergence_is_read_only_now_and_then(transparent_ops):
    with Watch() as watch:
        solution = torchpd.TVDenoise(2.0, backend="torch").solve(randn(30, 30))
    assert 0 < watch.syncs <= solution.iterations / 20 + 5


@every_layer
def test_no_python_loop_over_the_batch(transparent_ops, case):
    one = randn(1, 12)
    few, many = (watched(case, one.repeat(count, 1))[0].operations for count in (2, 40))
    assert many <= 1.05 * few


@every_layer
def test_nothing_needs_float64(transparent_ops, monkeypatch, case):
    v = torch.randn(2, 12)
    monkeypatch.setattr("torchpd._base.host._NARROW_DEVICES", (v.device.type,))
    watch, solution = watched(case, v)
    assert solution.converged.all() and not watch.dtypes & {torch.float64, torch.complex128}


@every_layer
@pytest.mark.parametrize("device", ["cuda", "meta"])
def test_fake_tensors_stay_on_their_device(transparent_ops, case, device):
    """Fake tensors refuse both mixed devices and any read of a value."""
    if device == "cuda" and not torch.backends.cuda.is_built():
        pytest.skip("fake CUDA tensors need a CUDA build of torch")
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


@pytest.mark.parametrize("check", ["interpret", "compile"])
def test_triton_kernels(check, tmp_path):
    """In a process of its own, because Triton picks its mode on import."""
    pytest.importorskip("triton")
    env = os.environ | {
        "TRITON_INTERPRET": str(int(check == "interpret")),
        "TRITON_CACHE_DIR": str(tmp_path),
    }
    script = Path(__file__).parents[1] / "denoise" / "triton_checks.py"
    done = subprocess.run([sys.executable, script, check], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
