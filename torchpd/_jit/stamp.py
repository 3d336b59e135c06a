"""A fingerprint of the package's sources, any of which may hold a constant that is compiled in."""

from __future__ import annotations

import hashlib
import sys
from pathlib import Path


def _fingerprint() -> str | None:
    """None if the sources cannot be read, as in a zipped or frozen package."""
    root = Path(sys.modules[__name__.partition(".")[0]].__path__[0])
    try:
        digests = [hashlib.sha256(py.read_bytes()).digest() for py in sorted(root.rglob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16] if digests else None


# Taken as the package loads: by the first kernel's call the files may have been upgraded.
STAMP = _fingerprint()
