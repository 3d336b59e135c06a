"""Which of the package's source files a kernel is compiled from, and whether they have changed.

Those are all of its own top-level folder, and `_SHARED`. Compiled code may take a function, a
constant or a named tuple from no other.
"""

from __future__ import annotations

import hashlib
import sys
from pathlib import Path

Stamp = dict[str, str]  # the digests of source files, by names such as "_jit.stamp.py"

_SHARED = "_jit.", "_solution.", "terms._quadratic."
_ROOT = Path(sys.modules[__name__.partition(".")[0]].__path__[0])


def _digests() -> Stamp:
    """The digests of all source files; empty if they cannot be read, as in a zipped package."""
    skipped = len(_ROOT.parts)
    try:
        return {
            ".".join(path.parts[skipped:]): hashlib.sha256(path.read_bytes()).hexdigest()[:16]
            for path in _ROOT.rglob("*.py")
        }
    except OSError:
        return {}


# Taken as the package loads: by the first kernel's call the files may have been upgraded.
DIGESTS = _digests()


def stamp_of(module: str) -> Stamp:
    """The digests of this module's kernels' sources. Raises `OSError` if one changed on disk."""
    sources = (*_SHARED, *(f"{folder}." for folder in module.split(".")[1:2]))
    stamp = {name: digest for name, digest in DIGESTS.items() if name.startswith(sources)}
    if not stamp.items() <= _digests().items():
        raise OSError(f"the files in {_ROOT} have changed since the package was loaded")
    return stamp


def is_current(stamp: Stamp) -> bool:
    return stamp.items() <= DIGESTS.items()
