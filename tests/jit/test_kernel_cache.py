"""The disk cache, on a small kernel. A new dispatcher knows as little as a new process."""

import errno
import runpy
import shutil
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest

import torchpd
from torchpd._jit import cache, stamp
from torchpd._jit.compiling import kernel

DTYPES = np.float32, np.int64


def double_first(values):
    return 2 * values[0]


def loaded_variants():
    """How many came from the disk. All must be right."""
    fresh = kernel(double_first)
    assert [fresh(np.array([3], dtype)) for dtype in DTYPES] == [6, 6]
    return sum(fresh.stats.cache_hits.values())


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: sorted(path for path in tmp_path.rglob("*") if path.is_file())


def test_variants_share_no_file(files):
    kernel(double_first)(np.ones(1, DTYPES[0]))
    (first,) = files()
    content = first.read_bytes()
    kernel(double_first)(np.ones(1, DTYPES[1]))
    assert len(files()) == 2 and first.read_bytes() == content
    assert loaded_variants() == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: other,
        lambda own, other: own[: len(own) // 2],
        lambda own, other: b"",
        lambda own, other: own[:500] + bytes([own[500] ^ 1]) + own[501:],
    ],
    ids=["crossed", "truncated", "empty", "one bit"],
)
def test_damaged_files_are_compiled_again(files, damage):
    loaded_variants()
    contents = [path.read_bytes() for path in files()]
    for path, own, other in zip(files(), contents, contents[::-1], strict=True):
        path.write_bytes(damage(own, other))
    assert [loaded_variants(), loaded_variants()] == [0, 2]


def test_a_full_disk_leaves_nothing_behind(files, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert loaded_variants() == 0 and not files()


def test_new_sources_replace_the_old_files(files, monkeypatch):
    loaded_variants()
    monkeypatch.setattr(cache, "STAMP", "edited")
    assert loaded_variants() == 0 and len(files()) == 2


def test_the_stamp_covers_constants_outside_the_kernels(tmp_path, monkeypatch):
    def stamp_of_copy():
        return runpy.run_path(stamp.__file__, run_name="copied.stamp")["STAMP"]

    copy = shutil.copytree(
        torchpd.__path__[0], tmp_path / "copied", ignore=shutil.ignore_patterns("__pycache__")
    )
    monkeypatch.setitem(sys.modules, "copied", types.SimpleNamespace(__path__=[copy]))
    assert stamp_of_copy() == stamp.STAMP
    source = copy / "_denoise" / "projections.py"
    source.write_text(source.read_text().replace("\nROUNDING = ", "\nROUNDING = 1"))
    assert stamp_of_copy() != stamp.STAMP
