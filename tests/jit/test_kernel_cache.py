"""The disk cache, on a small kernel. A new dispatcher knows as little as a new process."""

import errno
import importlib
import os
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from torchpd._denoise.cpu import checked_run
from torchpd._jit import stamp
from torchpd._jit.compiling import kernel
from torchpd._qp.cpu import driver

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


def test_old_formats_and_abandoned_drafts_are_deleted(files):
    kernel(double_first)(np.ones(1, DTYPES[0]))
    old, abandoned, draft = (files()[0].with_name(n) for n in ("a-b.nbc", "c.nbc.tmp", "d.nbc.tmp"))
    for path in (old, abandoned, draft):
        path.write_bytes(bytes(range(256)))
    os.utime(abandoned, (0, 0))
    assert loaded_variants() == 1
    assert [path.exists() for path in (old, abandoned, draft)] == [False, False, True]


TOY = {
    "__init__": "",
    "base": "BASE = 1",
    "rules": "from .base import BASE\nfrom .other import OTHER\n"
    "STEP, MORE = 10 * BASE, 0\ndef unused(): return OTHER",
    "table": "from .entry import ENTRY\nTABLE = [0]\nTABLE[0] = ENTRY",
    "entry": "ENTRY = 100",
    "helpers": "from ._jit.compiling import helper\nfrom .table import TABLE\nFIRST = TABLE[0]\n"
    "@helper\ndef add(x): return x + FIRST",
    "record": "import collections\nPair = collections.namedtuple('Pair', 'a b')",
    "other": "OTHER = 1",
    "kernels": "from . import rules\nfrom ._jit.compiling import kernel\n"
    "from .helpers import add as plus\nfrom .other import OTHER\n"
    "@kernel\ndef first(pair): return plus(pair.a) + rules.STEP\n"
    "@kernel\ndef second(): return OTHER",
}


class Toy:
    """A package with two kernels and its own copy of `_jit`."""

    def __init__(self, folder):
        self.folder = folder
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(stamp.__file__).parent, folder / "_jit", ignore=ignored)
        for name, source in TOY.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def unload(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self):
        self.unload()
        self.kernels = importlib.import_module("toy.kernels")
        self.pair = importlib.import_module("toy.record").Pair(a=1000, b=2000)
        return self

    def run(self):
        """The kernels' results, and which of them were compiled."""
        results = self.kernels.first(self.pair), self.kernels.second()
        names = ("first", "second")
        return *results, [n for n in names if getattr(self.kernels, n).stats.cache_misses]


@pytest.fixture
def toy(files, tmp_path_factory, monkeypatch):
    made = Toy(tmp_path_factory.mktemp("sources") / "toy")
    monkeypatch.syspath_prepend(made.folder.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield made
    made.unload()


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (("__init__", "", "# a comment"), (1110, 1, [])),
        (("other", "1", "2"), (1110, 2, ["second"])),
        (("base", "1", "2"), (1120, 1, ["first"])),
        (("rules", "10", "30"), (1130, 1, ["first"])),
        (("entry", "100", "200"), (1210, 1, ["first"])),
        (("helpers", "+", "-"), (910, 1, ["first"])),
        (("record", "a b", "b a"), (1110, 1, ["first"])),
        (("_jit/compiling", '"numpy"', '"python"'), (1110, 1, ["first", "second"])),
    ],
    ids=lambda value: value[0] if isinstance(value[0], str) else "",
)
def test_an_edit_recompiles_the_kernels_that_it_reaches(toy, files, edit, expected):
    assert toy.load().run() == (1110, 1, ["first", "second"])
    toy.edit(*edit)
    assert toy.load().run() == expected
    assert toy.load().run() == (*expected[:2], []) and len(files()) == 2


def test_a_save_deletes_the_outdated_files_of_other_kernels(toy, files):
    toy.load().run()
    toy.edit("kernels", "first", "renamed")
    toy.load().kernels.second()
    assert len(files()) == 1


def test_nothing_is_saved_from_files_that_changed_after_loading(toy, files):
    toy.load().edit("base", "1", "2")
    assert toy.run()[:2] == (1110, 1) and len(files()) == 1


def test_the_stamps_of_real_kernels_reach_their_twins_and_no_other_family():
    def folders(kernel):
        modules = stamp.stamp_of([(kernel.__module__, kernel.__name__)])
        return {module.split(".")[1] for module in modules if ".cpu." not in module}

    assert folders(checked_run.run) == {"_denoise", "_jit", "_solution"}
    assert (
        {"_qp", "terms"} <= folders(driver._run) <= {"_qp", "terms", "_jit", "_solution", "_base"}
    )
