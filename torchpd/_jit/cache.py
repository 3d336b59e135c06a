"""Compiled kernels on disk, one self-checking file per variant.

Numba's own cache numbers its data files in a shared index, which two processes can cross so that
one variant runs another's code. It also notices edits only in the compiled function's own file.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import llvmlite
import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from . import stamp

_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_WRITE = 600  # seconds, after which a draft is what a killed process left

_unsaved: list[str] = []  # why kernels of this process are not on disk


def _is_outdated(path: Path) -> bool:
    """Whether a file is an abandoned draft, or is not from the sources as they are now."""
    if path.suffix == ".tmp":  # another process may be writing it
        return time.time() - path.stat().st_mtime > _LONGEST_WRITE
    with path.open("rb") as file:
        file.seek(_DIGEST_BYTES)
        try:
            return not stamp.is_current(json.loads(file.readline()))
        except (ValueError, AttributeError):
            return True


class _VariantFiles:
    """Stands in for Numba's index and data files. A key holds the argument types and the CPU.

    A file has a checksum, a line with the stamp, and the code.
    """

    def __init__(self, folder: Path, function: tuple[str, str]) -> None:
        self.folder, self.function = folder, function

    def _path(self, key: object) -> Path:
        compiler = sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
        variant = hashlib.sha256(repr((self.function, compiler, key)).encode()).hexdigest()
        return self.folder / f"{variant[:32]}.nbc"

    @staticmethod
    def _digest(path: Path, content: bytes) -> bytes:
        """The checksum. It covers the name too, so that a file is valid under no other."""
        return hashlib.sha256(path.name.encode() + content).digest()

    def load(self, key: object) -> object:
        path = self._path(key)
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        sources, _, pickled = content.partition(b"\n")
        if digest != self._digest(path, content) or not stamp.is_current(json.loads(sources)):
            return None
        stored_key, code = pickle.loads(pickled)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        sources = stamp.stamp_of(self.function[0])
        self._remove_outdated()
        path = self._path(key)
        content = json.dumps(sources).encode() + b"\n" + dumps((key, code))
        draft = path.with_name(f"{uuid.uuid4().hex}.nbc.tmp")
        try:
            draft.write_bytes(self._digest(path, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _remove_outdated(self) -> None:
        """Deletes stale files. Each source folder has its own cache folder, so all are ours."""
        for path in self.folder.glob("*.nb[ci]*"):
            with contextlib.suppress(OSError):
                if _is_outdated(path):
                    path.unlink()


class VariantCache(FunctionCache):
    """Whatever goes wrong with the disk or a file costs a compilation and nothing else."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        name = function.__module__, function.__qualname__
        self._cache_file = _VariantFiles(Path(self.cache_path), name)
        if not stamp.DIGESTS:
            self.disable()

    def load_overload(self, *args: object) -> object:
        with contextlib.suppress(Exception):
            return super().load_overload(*args)
        return None

    def save_overload(self, *args: object) -> None:
        try:
            super().save_overload(*args)
        except Exception as error:
            _unsaved.append(str(error))


def cache_for(function: Callable[..., object]) -> object:
    """The cache for a kernel's dispatcher, which keeps nothing if no folder is writable."""
    try:
        return VariantCache(function)
    except (RuntimeError, OSError):
        _unsaved.append(f"no cache folder for {function.__module__} is writable")
        return NullCache()


def require_writable() -> None:
    """Raises `OSError` unless kernels go to the folder that the user expects, and all have."""
    if folder := numba.config.CACHE_DIR:  # Numba would silently take another
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    if not stamp.DIGESTS:
        raise OSError("the package's source files cannot be read")
    cache_for(require_writable)
    if _unsaved:
        raise OSError(_unsaved[-1])
