"""The limit that applies to the process, and refusals before any allocation."""

import ctypes
import struct
import sys
import types

import numpy as np
import pytest
import scipy.sparse
import torch

import torchpd
from torchpd import operators
from torchpd._base import capacity, memory
from torchpd._qp.sparse import fill
from torchpd.terms import L1, SquaredDistance

V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory"
V2 = "42 32 0:39 / {} rw,relatime shared:9 - cgroup2 cgroup2 rw"
UNLIMITED = "9223372036854771712"
SYSTEMS = {
    "Slurm on v2": (
        "0::/slurm/job_1/step_0/task_0",
        V2.format("/sys/fs/cgroup"),
        {"slurm/job_1/memory.max": "500\n", "slurm/job_1/step_0/task_0/memory.max": "max\n"},
    ),
    "Slurm on v1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job:1/step_0\n0::/",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": "1",
            "memory/slurm/job:1/memory.limit_in_bytes": "500",
            "memory/slurm/job:1/step_0/memory.limit_in_bytes": "900",
        },
    ),
    "Docker on v1": (
        "4:memory:/docker/abc/inner",
        V1.format("/docker/abc"),
        {"memory/memory.limit_in_bytes": "900", "memory/inner/memory.limit_in_bytes": "500"},
    ),
    "a namespace": ("0::/../..", V2.format("/sys/fs/cgroup"), {"memory.max": "500"}),
    "another mount": ("0::/a", V2.format(r"/sys/fs/cgroup/x\040y"), {"x y/a/memory.max": "500"}),
    "damaged files": ("\n:\nmemory", "- \n1 2 - cgroup2", {"memory.max": "500\r\n"}),
}


@pytest.mark.skipif(sys.platform == "win32", reason="writes the files of Linux")
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_group_counts(name, tmp_path):
    groups, mounts, limits = SYSTEMS[name]
    files = {f"sys/fs/cgroup/{path}": text for path, text in limits.items()}
    for path, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert min(capacity.cgroup_limits(tmp_path)) == 500


def test_a_system_without_groups(tmp_path):
    assert list(capacity.cgroup_limits(tmp_path)) == []


def test_windows_with_its_structures_as_documented():
    def status(buffer):
        assert struct.unpack_from("<I", buffer)[0] == ctypes.sizeof(buffer) == 64
        struct.pack_into("<IIQQ", buffer, 0, 64, 37, 8000, 3000)
        return 1

    def job(handle, kind, buffer, size, _):
        assert (handle, kind, size) == (None, 9, 144)
        struct.pack_into("<I", buffer, 16, 0x200)  # only the job's limit is in force
        struct.pack_into("<QQ", buffer, 112, 1, 5000)
        return 1

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=status, QueryInformationJobObject=job)
    assert list(capacity.windows_limits(kernel32)) == [8000, 5000]


def test_a_volume_beyond_the_limit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 2**34)
    volume = torch.zeros((), device="cpu").expand(2000, 2000, 2000)
    with pytest.raises(MemoryError, match=r"need about [\d,.]+ GiB.*16.0 GiB.*DTensor"):
        torchpd.TVDenoise(0.1, ndim=3)(volume)


def graphs():
    line = scipy.sparse.eye(60, k=1)
    star = scipy.sparse.coo_matrix(
        (np.ones(3599), (np.zeros(3599), np.arange(1, 3600))), (3600,) * 2
    )
    grid = scipy.sparse.kronsum(line, line)
    return [grid, grid + star, scipy.sparse.random(3600, 3600, 1e-3, random_state=0)]


@pytest.mark.parametrize("index", range(3))
def test_the_size_of_a_factor_without_the_ordering_of_qdldl(index, monkeypatch):
    import qdldl

    upper = (scipy.sparse.triu(graphs()[index], 1) + 7200 * scipy.sparse.eye(3600)).tocsc()
    actual = qdldl.Solver(upper, upper=True).factors()[0].nnz
    monkeypatch.setattr(fill, "ctypes", types.SimpleNamespace(CDLL=lambda _: None))
    assert 0.8 * actual < fill.size_after_ordering(upper, np.inf)[0] < 1.25 * actual
    assert 100 < fill.size_after_ordering(upper, 100)[0] < actual / 10


def test_a_weight_map_counts_too(monkeypatch):
    volume = torch.ones(216, 216, 216, device="cpu")
    monkeypatch.setattr(memory, "host_capacity", lambda: 7 * volume.nbytes)
    with pytest.raises(MemoryError, match="DTensor"):
        torchpd.TVDenoise(volume, ndim=3)(volume)


def endless(*shape, dtype=torch.float32):
    return torch.zeros((), dtype=dtype, device="cpu").expand(shape)


def semidefinite_model():
    import cvxpy as cp

    X, c = cp.Variable((400, 400), PSD=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == c])
    # Fixed steps take dense matrices.
    return torchpd.CvxpyLayer(problem, [c], [X], tol=0, max_iter=1)(torch.ones((), device="cpu"))


HUGE, D = (2**24, 2**24), operators.FiniteDifference()
COLUMN, ROW = (2**22, 1), (2**22,)
TOO_LARGE = {
    "TGV": lambda: torchpd.TGVDenoise(0.1)(endless(*HUGE, dtype=torch.float16)),
    "TGV on an image that fits": lambda: torchpd.TGVDenoise(0.1)(endless(8192, 8192)),
    "TVReconstruct": lambda: torchpd.TVReconstruct(0.1)(endless(*HUGE), operators.Identity()),
    "data": lambda: torchpd.Minimize()(SquaredDistance(endless(*HUGE)) + L1() @ D),
    "shape": lambda: torchpd.Minimize()(SquaredDistance() + L1(), shape=HUGE * 2),
    "broadcast": lambda: torchpd.Minimize()(SquaredDistance(endless(*ROW)) + L1(endless(*COLUMN))),
    "adjoint": lambda: torchpd.Minimize()(
        SquaredDistance(endless(*ROW)) @ operators.Scaling(endless(*COLUMN))
    ),
    "shape of LALM": lambda: torchpd.LALM()(SquaredDistance(), L1(), shape=HUGE),
    "broadcast in LADMM": lambda: torchpd.LADMM()(
        L1(endless(*COLUMN)), SquaredDistance(endless(*ROW)), B=-1, C=1
    ),
    "semidefinite variable": semidefinite_model,
}


@pytest.mark.parametrize("name", TOO_LARGE)
@pytest.mark.parametrize("grad", [False, True])
def test_what_cannot_fit_is_refused_with_its_size(name, grad, monkeypatch):
    monkeypatch.setattr(memory, "host_capacity", lambda: 2**33)
    size = r"would need .*\d (GiB|bytes) of memory"
    with pytest.raises(MemoryError, match=size), torch.set_grad_enabled(grad):
        TOO_LARGE[name]()


@pytest.mark.parametrize("layer", ["Minimize", "LALM"])
def test_the_iterates_count_too(layer, monkeypatch):
    y = endless(2048, 2048)
    monkeypatch.setattr(memory, "host_capacity", lambda: 2**28)
    with pytest.raises(MemoryError, match=f"{layer} would need"):
        if layer == "LALM":
            torchpd.LALM(tol=0, max_iter=1)(SquaredDistance(y), L1())
        else:
            torchpd.Minimize(tol=0, max_iter=1)(SquaredDistance(y) + L1() @ D + L1())
