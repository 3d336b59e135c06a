"""The disk cache, on a small kernel. A new dispatcher knows as little as a new process."""

import ast
import errno
import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from torchpd._jit import stamp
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
    "_solution": "BASE = 1",
    "one/__init__": "",
    "one/rules": "from .._solution import BASE\nSTEP = 10 * BASE",
    "one/record": "import collections\nPair = collections.namedtuple('Pair', 'a b')",
    "one/cpu/__init__": "",
    "one/cpu/helpers": "from ..._jit.compiling import helper\n@helper\ndef add(x): return x + 100",
    "one/cpu/kernels": "from ..._jit.compiling import kernel\nfrom .. import rules\n"
    "from .helpers import add\n@kernel\ndef first(pair): return add(pair.a) + rules.STEP\n"
    "@kernel\ndef third(): return 3",
    "other/__init__": "from .._jit.compiling import kernel\n@kernel\ndef second(): return 1",
}


class Toy:
    """A package with kernels in two folders, and its own copy of `_jit`."""

    def __init__(self, folder):
        self.folder = folder
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(stamp.__file__).parent, folder / "_jit", ignore=ignored)
        for name, source in TOY.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def unload(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self):
        self.unload()
        self.kernels = importlib.import_module("toy.one.cpu.kernels")
        self.second = importlib.import_module("toy.other").second
        self.pair = importlib.import_module("toy.one.record").Pair(a=1000, b=2000)
        return self

    def run(self):
        """The kernels' results, and which of them were compiled."""
        kernels = {"first": self.kernels.first, "second": self.second}
        results = self.kernels.first(self.pair), self.second()
        return *results, [name for name, own in kernels.items() if own.stats.cache_misses]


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
        (("other/__init__", "1", "2"), (1110, 2, ["second"])),
        (("_solution", "1", "2"), (1120, 1, ["first", "second"])),
        (("one/rules", "10", "30"), (1130, 1, ["first"])),
        (("one/cpu/helpers", "+", "-"), (910, 1, ["first"])),
        (("one/record", "a b", "b a"), (1110, 1, ["first"])),
        (("_jit/compiling", '"numpy"', '"python"'), (1110, 1, ["first", "second"])),
    ],
    ids=lambda value: value[0] if isinstance(value[0], str) else "",
)
def test_an_edit_recompiles_the_kernels_of_its_folder(toy, files, edit, expected):
    assert toy.load().run() == (1110, 1, ["first", "second"])
    toy.edit(*edit)
    assert toy.load().run() == expected
    assert toy.load().run() == (*expected[:2], []) and len(files()) == 2


def test_a_save_deletes_the_outdated_files_of_other_kernels(toy, files):
    toy.load().run()
    toy.edit("one/cpu/kernels", "first", "renamed")
    toy.load().kernels.third()
    assert len(files()) == 2  # of the second and the third


def test_nothing_is_saved_from_files_that_changed_after_loading(toy, files):
    toy.load().edit("one/rules", "10", "30")
    assert toy.run()[:2] == (1110, 1) and len(files()) == 1


# Beside kernels, only the Python that calls them uses these.
NOT_COMPILED = {"progress", "KEPT", "Settings", "Pair"}


def test_kernels_import_nothing_that_their_stamps_miss():
    root = Path(stamp.__file__).parents[1]
    paths = [*root.glob("*/cpu/**/*.py"), *root.rglob("cpu.py")]
    assert len(paths) > 40
    for path in paths:
        package = ".".join(path.parent.relative_to(root.parent).parts)
        sources = stamp.stamp_of(package)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                origin = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                prefix = origin.removeprefix("torchpd.") + "."
                if not any(name.startswith(prefix) for name in sources):
                    assert {alias.name for alias in node.names} <= NOT_COMPILED, (path, origin)
