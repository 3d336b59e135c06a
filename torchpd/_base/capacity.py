"""How much main memory this process may use."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_EXTENDED_LIMITS = 9  # the class of Windows' job information, of 18 words
_JOB_LIMITS = {0x100: 14, 0x200: 15}  # the flag and the word: per process, and for the whole job


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """Of the memory controller: the version, the group that is mounted, and where."""
    for line in _lines(root / "proc/self/mountinfo"):
        own, _, rest = (part.split() for part in line.partition(" - "))
        if len(own) > 4 and rest and (rest[0] == "cgroup2" or "memory" in rest[-1].split(",")):
            top, place = (re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), p) for p in own[3:5])
            yield "cgroup2" if rest[0] == "cgroup2" else "cgroup", top, place
    yield "cgroup2", "/", "/sys/fs/cgroup"
    yield "cgroup", "/", "/sys/fs/cgroup/memory"


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of the process's group and those above it. Slurm sets its limit on one of the latter."""
    groups = dict.fromkeys(_LIMIT_FILES, "/")
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if path and (not controllers or "memory" in controllers.split(",")):
            groups["cgroup" if controllers else "cgroup2"] = path
    for kind, top, place in _mounts(root):
        group = PurePosixPath(groups[kind])
        is_inside = group.is_relative_to(top) and ".." not in group.parts
        below = group.relative_to(top) if is_inside else PurePosixPath()
        for folder in (below, *below.parents):
            file = root / place.lstrip("/") / folder / _LIMIT_FILES[kind]
            yield from (int(line) for line in _lines(file) if line.strip().isdecimal())


def windows_limits(kernel32: ctypes.CDLL) -> Iterator[int]:
    """The machine's memory, and the limits of the job that the process is in."""
    status, job = (ctypes.c_uint64 * 8)(64), (ctypes.c_uint64 * 18)()
    if kernel32.GlobalMemoryStatusEx(status):
        yield status[1]
    if kernel32.QueryInformationJobObject(None, _EXTENDED_LIMITS, job, ctypes.sizeof(job), None):
        yield from (job[word] for flag, word in _JOB_LIMITS.items() if job[2] & flag)


def _posix_limits() -> Iterator[int]:
    import resource

    with contextlib.suppress(ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        yield resource.getrlimit(kind)[0]
    yield from cgroup_limits()


def host_capacity() -> float:
    """In bytes."""
    if sys.platform == "win32":
        limits = windows_limits(ctypes.windll.kernel32)
    else:
        limits = _posix_limits()
    return min((limit for limit in limits if limit > 0), default=math.inf)
