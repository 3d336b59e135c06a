"""Ending a rank. Import this before the process group starts.

A gloo worker takes the GIL to drop a tensor, which aborts the process if Python has begun to exit.
The workers stop only when nothing refers to their group.
"""

import contextlib
import gc
import sys
from pathlib import Path

import torch.distributed as dist
import torch.distributed.nn  # noqa: F401 (imported later, its default arguments keep the group)
from torch.distributed.device_mesh import DeviceMesh

EXITING = 0x4  # Linux's PF_EXITING: a thread is still listed for a moment after it is joined


def gloo_threads():
    names = []
    for path in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            name, _, fields = (path / "stat").read_text().partition("(")[2].rpartition(")")
            if "gloo" in name and not int(fields.split()[6]) & EXITING:
                names.append(name)
    return names


def leave():
    are_named = sys.platform == "linux" and torch.__version__ >= "2.14"  # not so in 2.6
    assert gloo_threads() or not are_named, "gloo's threads have other names"
    gc.collect()  # the frames of caught errors refer to groups
    for mesh in gc.get_objects():
        if type(mesh) is DeviceMesh:  # DTensor's caches keep meshes for good
            getattr(mesh, "_pg_registry", {}).clear()
    dist.destroy_process_group()
    assert not (left := gloo_threads()), f"still running: {left}"
