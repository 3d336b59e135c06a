"""The package as a whole: its public names, its imports, and life without its optional parts."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchpd

PACKAGE = Path(torchpd.__file__).parent
SHARED = ["_base", "_solution", "operators", "terms", "schedules", "_jit", "_methods", "_torch"]
SHARED += ["_sums"]
FAMILIES = {"_denoise": [], "_qp": [], "_reconstruct": ["_denoise"], "_general": ["_qp"]}
FAMILIES["_cvxpy"] = ["_qp"]
FAMILIES["_general"] += ["_denoise", "_reconstruct"]


def imports_of(path, package=PACKAGE):
    """Whether each lies in the package, and its names, which then start at the package's top."""
    folders = (package.name, *path.relative_to(package).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, module = getattr(node, "level", 0), getattr(node, "module", None)
        base = folders[:-level] if level else ()
        # After `from .. import` and `from torchpd import`, the names are the modules.
        names = [alias.name for alias in node.names]
        if module:
            names = [f"{module}.{name}" for name in names] if module == package.name else [module]
        for name in names:
            top, *below = (*base, *name.split("."))
            yield (True, below or ["__init__"]) if top == package.name else (False, [top, *below])


def check_layering(package):
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for internal, target in imports_of(path, package):
            if not internal:
                if target[0] in ("numba", "triton", "llvmlite"):
                    assert {"_jit", "cpu", "gpu"} & set(parts), path
            elif (parts[:2], target) == (("_sums", "conic"), ["_qp"]):
                continue
            elif parts[0] in SHARED:
                assert target[0] in SHARED[: SHARED.index(parts[0]) + 1], path
            elif parts[0] in FAMILIES and target[0] not in (*SHARED, parts[0], "_released"):
                assert target[0] in FAMILIES[parts[0]] and len(target) == 1, path


def test_imports_point_one_way():
    check_layering(PACKAGE)


@pytest.mark.parametrize(
    "line",
    [
        "from .._qp import qp",
        "from torchpd._qp import qp",
        "from torchpd import _qp",
        "from torchpd import QP",
        "import torchpd._qp.qp",
        "import torchpd",
    ],
)
def test_an_import_against_the_layering_is_found_however_it_is_written(line, tmp_path):
    file = tmp_path / "torchpd" / "terms" / "own.py"
    file.parent.mkdir(parents=True)
    file.write_text("from torchpd._base import batch\nfrom .._base import host\nimport torch")
    check_layering(tmp_path / "torchpd")
    file.write_text(f"def late():\n    {line}")
    with pytest.raises(AssertionError):
        check_layering(tmp_path / "torchpd")


def test_no_private_module_of_torch_is_imported():
    """A release of torch may move one, and `import torchpd` would fail."""
    found = {
        path.relative_to(PACKAGE).with_suffix("").as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        if re.match(r"(from|import) torch\b.*[. ]_", ast.unparse(node))
    }
    assert not found


def syntax_by_folder():
    nodes = {}
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        nodes.setdefault(folder, []).extend(ast.walk(ast.parse(path.read_text())))
    return nodes


def is_on_self(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def attributes_defined_in(nodes):
    for node in nodes:
        if isinstance(node, ast.ClassDef):
            for line in node.body:
                if isinstance(line, ast.FunctionDef):
                    yield line.name
                elif isinstance(line, ast.Assign | ast.AnnAssign):
                    yield from map(ast.unparse, getattr(line, "targets", None) or [line.target])
        elif isinstance(node, ast.Attribute) and is_on_self(node) and type(node.ctx) is ast.Store:
            yield node.attr


def test_no_folder_uses_an_underscore_attribute_of_another():
    """A subclass may use what it inherits; names that no class here defines are not ours."""
    syntax = syntax_by_folder()
    defined = {folder: set(attributes_defined_in(nodes)) for folder, nodes in syntax.items()}
    private = {name for names in defined.values() for name in names if re.match("_[^_]", name)}
    assert [
        f"{folder}: {ast.unparse(node)}"
        for folder, nodes in syntax.items()
        for node in nodes
        if isinstance(node, ast.Attribute) and not is_on_self(node)
        if node.attr in private - defined[folder]
    ] == []


def test_the_hooks_of_parts_are_the_documented_ones():
    nodes = [node for nodes in syntax_by_folder().values() for node in nodes]
    hooks = [n for n in nodes if isinstance(n, ast.FunctionDef) and n.name.startswith("torchpd_")]
    manual = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    declared = {hook.name for hook in hooks if ast.get_docstring(hook)}
    assert {hook.name for hook in hooks} == declared == set(re.findall(r"torchpd_\w+", manual))


@pytest.mark.parametrize(
    "module", [torchpd, torchpd.functional, torchpd.operators, torchpd.schedules, torchpd.terms]
)
def test_the_public_names_are_the_documented_ones(module):
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    public = {name for name in vars(module) if not name.startswith("_")}
    assert public == set(module.__all__)
    assert [name for name in public if name not in manual] == []


SOLVE = """
import torch, torchpd
x = torchpd.TVDenoise(0.25, ndim=1, boundary="neumann")(torch.tensor([0.0, 1.0]))
assert torch.allclose(x, torch.tensor([0.25, 0.75]), atol=1e-4)
assert torchpd.QP()(torch.eye(1), torch.ones(1), lower=0) == 0
"""


def run(code, **env):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_nothing_heavy_or_optional_is_imported():
    extras = '{"torchvision", "matplotlib", "skimage", "cvxpy", "triton", "torch._dynamo"}'
    lazy = 'import sys, torchpd; assert "numba" not in sys.modules'
    run(f"{lazy}\n{SOLVE}\nassert not {extras} & set(sys.modules)")


def test_it_loads_if_torch_moves_its_private_rule_for_autograd():
    moved = """
import sys, torch
rule, public = torch._library.autograd, torch.library.register_autograd
def hide():
    sys.modules[rule.__name__] = None
    del torch._library.autograd
def register_autograd(*args, **options):  # torch itself would know the new place
    sys.modules[rule.__name__] = torch._library.autograd = rule
    public(*args, **options)
    hide()
hide()
torch.library.register_autograd = register_autograd
import torchpd
image = torch.rand(4, 4, requires_grad=True)
torchpd.TVDenoise(0.1, backend="torch")(image).sum().backward()
assert torch.allclose(image.grad, torch.ones(4, 4), atol=1e-3)
"""
    run(moved)


def test_without_numba():
    assert run(f"import sys; sys.modules['numba'] = None\n{SOLVE}").count("fused kernel") == 1


def test_with_numba_switched_off():
    assert "fused kernel" in run(SOLVE, NUMBA_DISABLE_JIT="1")


@pytest.mark.slow
def test_without_a_writable_cache():
    refuse = """
import numba.core.caching
def refuse(self): raise PermissionError
numba.core.caching._CacheLocator.ensure_cache_path = refuse
"""
    assert "fused kernel" not in run(refuse + SOLVE)
