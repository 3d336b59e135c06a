"""Compiled kernels on disk, one self-checking file per variant.

Numba's own cache numbers its data files in a shared index, which two processes can cross so that
one variant runs another's code. It also notices edits only in the compiled function's own file.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path

import llvmlite
import numba
from numba.core import caching, serialize

from .stamp import STAMP

_DIGEST_BYTES = hashlib.sha256().digest_size


class _VariantFiles:
    """Stands in for Numba's index and data files. A key holds the argument types and the CPU."""

    def __init__(self, folder: Path, function: str) -> None:
        self.folder, self.function = folder, function

    def _path(self, key: object) -> Path:
        compiler = sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
        variant = hashlib.sha256(repr((self.function, compiler, key)).encode()).hexdigest()
        return self.folder / f"{STAMP}-{variant[:32]}.nbc"

    @staticmethod
    def _digest(path: Path, content: bytes) -> bytes:
        """Covers the name too, so that a file is valid under no other."""
        return hashlib.sha256(path.name.encode() + content).digest()

    def load(self, key: object) -> object:
        path = self._path(key)
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest != self._digest(path, content):
            return None
        stored_key, code = pickle.loads(content)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        self._remove_stale()
        path, content = self._path(key), serialize.dumps((key, code))
        draft = path.with_name(f"{STAMP}-{uuid.uuid4().hex}.nbc.tmp")
        try:
            draft.write_bytes(self._digest(path, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _remove_stale(self) -> None:
        """Numba gives each source folder its own cache folder, so these are all this package's."""
        for path in self.folder.glob("*.nb[ci]*"):
            if not path.name.startswith(f"{STAMP}-"):
                with contextlib.suppress(OSError):
                    path.unlink()


class VariantCache(caching.FunctionCache):
    """Whatever goes wrong with the disk or a file costs a compilation and nothing else."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__qualname__}"
        self._cache_file = _VariantFiles(Path(self.cache_path), name)
        if STAMP is None:
            self.disable()

    def load_overload(self, signature: object, context: object) -> object:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)
