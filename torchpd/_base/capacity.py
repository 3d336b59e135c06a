"""How much main memory this process may use."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Per version of cgroups: the file with a group's limit, how /proc/self/cgroup starts the line of
# the process's group, how /proc/self/mountinfo ends that of its mount, and the usual mount point.
_CGROUPS = (
    ("memory.max", r"\d+::", r"cgroup2 .*", "/sys/fs/cgroup"),
    (
        "memory.limit_in_bytes",
        r"\d+:[^:\n]*\bmemory\b[^:\n]*:",
        r"cgroup .*\bmemory\b.*",
        "/sys/fs/cgroup/memory",
    ),
)
_EXTENDED_LIMITS = 9  # the class of Windows' job information, of 18 words
_JOB_LIMITS = {0x100: 14, 0x200: 15}  # the flag and the word: per process, and for the whole job


def _matches(pattern: str, path: Path) -> list[Any]:
    """The pattern's groups in each line of the file that it matches; none if that is unreadable."""
    try:
        return re.findall(f"(?m)^{pattern}$", path.read_text(errors="surrogateescape"))
    except OSError:
        return []


def _unescaped(path: str) -> str:
    """A path of mountinfo, which writes white space as a backslash and an octal number."""
    return re.sub(r"\\(\d{3})", lambda match: chr(int(match[1], 8)), path)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of the process's control group and of those above it, as Slurm sets."""
    for file, member, mount, usual in _CGROUPS:
        group = Path("/", *_matches(f"{member}(/.*)", root / "proc/self/cgroup"))
        mounts = _matches(rf"(?:\S+ ){{3}}(\S+) (\S+) .* - {mount}", root / "proc/self/mountinfo")
        for paths in (*mounts, ("/", usual)):
            top, place = map(_unescaped, paths)  # the group that is mounted, and where
            is_inside = group.is_relative_to(top) and ".." not in group.parts
            below = group.relative_to(top) if is_inside else Path()
            for folder in (below, *below.parents):
                yield from map(int, _matches(r"\d+", root / place.lstrip("/") / folder / file))


def windows_limits(kernel32: ctypes.CDLL) -> Iterator[int]:
    """The machine's memory, and the limits of the job that the process is in."""
    status, job = (ctypes.c_uint64 * 8)(64), (ctypes.c_uint64 * 18)()
    if kernel32.GlobalMemoryStatusEx(status):
        yield status[1]
    if kernel32.QueryInformationJobObject(None, _EXTENDED_LIMITS, job, ctypes.sizeof(job), None):
        yield from (job[word] for flag, word in _JOB_LIMITS.items() if job[2] & flag)


def _posix_limits() -> Iterator[int]:
    """The machine's memory, and the limits of the process and of its control groups."""
    import resource

    with contextlib.suppress(ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        yield resource.getrlimit(kind)[0]
    yield from cgroup_limits()


def host_capacity() -> float:
    """The tightest limit on main memory in bytes, or infinity if none is known."""
    if sys.platform == "win32":
        limits = windows_limits(ctypes.windll.kernel32)
    else:
        limits = _posix_limits()
    return min((limit for limit in limits if limit > 0), default=math.inf)
