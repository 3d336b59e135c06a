"""No module imports itself by way of others, even inside a function."""

import ast
import graphlib
from pathlib import Path

import torchpd


def imported_by(path, files):
    """The files that its relative imports name. Those only for type checkers count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                options = (
                    file
                    for stem in (base / alias.name, base)
                    for file in (stem / "__init__.py", stem.with_suffix(".py"))
                )
                yield next(file for file in options if file in files)


def circle_in(package):
    files = set(package.rglob("*.py"))
    try:
        graphlib.TopologicalSorter({f: set(imported_by(f, files)) for f in files}).prepare()
    except graphlib.CycleError as error:
        return {file.relative_to(package).as_posix() for file in error.args[1]}
    return set()


def test_the_package_has_no_import_circle():
    assert circle_in(Path(torchpd.__file__).parent) == set()


def test_a_circle_through_a_lazy_import_is_found(tmp_path):
    (tmp_path / "cpu").mkdir()
    (tmp_path / "route.py").write_text("def run():\n    from .cpu import driver")
    (tmp_path / "cpu" / "driver.py").write_text("from ..route import LANES")
    assert circle_in(tmp_path) == {"route.py", "cpu/driver.py"}
