"""Which of the package's source files a kernel is compiled from, and whether they have changed.

They are found by following names: from the kernel to the definitions that it mentions, through
imports, and on from those. That is slow next to loading a kernel, so a stamp is stored with it.
"""

from __future__ import annotations

import ast
import functools
import hashlib
import importlib.util
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

Name = tuple[str, str]  # a module, and one of its globals or `_ALL`
Stamp = dict[str, str]  # the digests of modules' files

_ALL = "*"
_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(sys.modules[_PACKAGE].__path__[0])


def _digest(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()[:16]


def _fingerprints() -> tuple[dict[str, Path], Stamp]:
    """Empty if the sources cannot be read, as in a zipped or frozen package."""
    paths, digests, skipped = {}, {}, len(_ROOT.parts)
    try:
        for path in _ROOT.rglob("*.py"):
            module = ".".join([_PACKAGE, *path.parts[skipped:]])[:-3].removesuffix(".__init__")
            paths[module], digests[module] = path, _digest(path.read_bytes())
    except OSError:
        return {}, {}
    return paths, digests


# Taken as the package loads: by the first kernel's call the files may have been upgraded.
_PATHS, DIGESTS = _fingerprints()


class _Module:
    """What each global of a file is made from."""

    def __init__(self, name: str, source: bytes) -> None:
        package = name if _PATHS[name].stem == "__init__" else name.rpartition(".")[0]
        self.name, tree = name, ast.parse(source)
        self.imports: dict[str, list[Name]] = defaultdict(list)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                origin = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                for alias in node.names:
                    self.imports[alias.asname or alias.name].append((origin, alias.name))
            elif isinstance(node, ast.Import):
                for alias in node.names:
                    self.imports[alias.asname or _ALL].append((alias.name, _ALL))
        self.statements: dict[str, list[ast.stmt]] = defaultdict(list)
        for statement in tree.body:
            for defined in _defined_by(statement):
                self.statements[defined].append(statement)
        self.globals = {*self.imports, *self.statements}
        self.mentioned_in = functools.cache(lambda statement: set(self._mentioned(statement)))

    def needs(self, name: str) -> Iterator[Name]:
        for own in self.globals if name == _ALL else (name, _ALL):
            yield from self.imports.get(own, ())
            for statement in self.statements.get(own, ()):
                yield from self.mentioned_in(statement)

    def _mentioned(self, node: ast.AST) -> Iterator[Name]:
        if isinstance(node, ast.Name):
            yield self.name, node.id
        elif isinstance(node, ast.Attribute) and (modules := self._modules_called(node.value)):
            yield from ((module, node.attr) for module in modules)
        else:
            for child in ast.iter_child_nodes(node):
                yield from self._mentioned(child)

    def _modules_called(self, node: ast.expr) -> list[str]:
        imports = self.imports.get(node.id, ()) if isinstance(node, ast.Name) else ()
        modules = [".".join(imported) for imported in imports]
        return modules if all(module in _PATHS for module in modules) else []


_parsed = functools.cache(_Module)  # kernels share most of their files


def _unchanged(name: str) -> _Module:
    if _digest(source := _PATHS[name].read_bytes()) != DIGESTS[name]:
        raise OSError(f"{_PATHS[name]} has changed since the package was loaded")
    return _parsed(name, source)


def _defined_by(statement: ast.stmt) -> list[str]:
    """Any statement but a plain definition may change any global."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    if not isinstance(statement, ast.Assign | ast.AnnAssign):
        return [_ALL]
    targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
    parts = [part for target in targets for part in getattr(target, "elts", [target])]
    return [part.id if isinstance(part, ast.Name) else _ALL for part in parts]


def stamp_of(roots: Iterable[Name]) -> Stamp:
    """Raises `OSError` if one of the files is no longer the one that was loaded."""
    parsed, waiting, seen, stamp = functools.cache(_unchanged), list(roots), set(), {}
    while waiting:
        module, name = wanted = waiting.pop()
        if wanted in seen:
            continue
        seen.add(wanted)
        if is_submodule := f"{module}.{name}" in _PATHS:
            waiting.append((f"{module}.{name}", _ALL))
        if module in _PATHS and (not is_submodule or name in parsed(module).globals):
            stamp[module] = DIGESTS[module]
            waiting.extend(parsed(module).needs(name))
    return stamp


def is_current(stamp: Stamp) -> bool:
    return stamp.items() <= DIGESTS.items()
