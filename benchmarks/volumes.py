"""Time and memory of large volumes, and what ranks send each other when one is sharded."""

import functools
import tempfile
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from examples.sample_data import photos
from torchpd import TVDenoise
from torchpd._base.memory import trim_heap

from .harness import extra_peak_megabytes, in_new_process, milliseconds, print_table, race

SIZES, VARIANT_SIZE, SHARDED_SIZE, RANKS = (128, 320), 256, 256, 2


def volume(size, device="cpu"):
    """A photo that drifts from slice to slice. Larger volumes hold more of the same."""
    tile = photos(64, ["camera"])[0, 0]
    plane = torch.cat([tile, tile.flip(0)]).repeat(3, 1)
    plane = torch.cat([plane, plane.flip(1)], 1).repeat(1, 3)
    clean = torch.stack([plane.roll(index // 2, 1)[:size, :size] for index in range(size)])
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return clean.add_(noise, alpha=0.1).to(device)


def layer(isotropic):
    return TVDenoise(0.1, ndim=3, isotropic=isotropic, boundary="neumann")


def print_peak(device, size, isotropic):
    noisy, tv = volume(size, device), layer(isotropic)
    tv(noisy[:65, :65, :65])  # loads the kernels
    print(extra_peak_megabytes(lambda: tv(noisy), noisy.device) * 2**20 / noisy.nbytes)


VARIANTS = {
    "weight 1e-5": lambda noisy: ({"weight": 1e-5}, {}),
    "weight 1e4": lambda noisy: ({"weight": 1e4}, {}),
    "a warm start": lambda noisy: ({"warm_start": layer(False).solve(noisy)}, {}),
    "two coupled channels": lambda noisy: ({}, {"couple_channels": True}),
    "a weight map": lambda noisy: ({"weight": torch.full_like(noisy, 0.1)}, {}),
    "`tol=0`": lambda noisy: ({}, {"tol": 0}),
}


def print_variant_peak(device, name, isotropic):
    """The peak is reached in the first iterations."""
    noisy = volume(VARIANT_SIZE, device).view(2, -1, VARIANT_SIZE, VARIANT_SIZE)
    given, options = VARIANTS[name](noisy)
    tv = TVDenoise(0.1, ndim=3, isotropic=isotropic, max_iter=8, on_failure="ignore", **options)
    tv.solve(noisy, **given)  # loads the kernels
    trim_heap()
    peak = extra_peak_megabytes(lambda: tv.solve(noisy, **given), noisy.device)
    print(peak * 2**20 / noisy.nbytes)


def variant_rows(device):
    call = "from benchmarks.volumes import print_variant_peak as p; p('{}', '{}', {})"
    for name in VARIANTS:
        peaks = (in_new_process(call.format(device, name, flag)) for flag in (False, True))
        yield [name, *(f"{peak:.1f}×" for peak in peaks)]


def single_rows(device):
    """The sizes take turns, so that a change in the machine's load meets both."""
    volumes = {size: volume(size, device) for size in SIZES}
    call = "from benchmarks.volumes import print_peak as p; p('{}', {}, {})"
    for isotropic in (False, True):
        tv, iterations = layer(isotropic), {}

        def solve(size, tv=tv, iterations=iterations):
            iterations[size] = int(tv.solve(volumes[size]).iterations)

        runners = {size: functools.partial(solve, size) for size in SIZES}
        for size, seconds in race(runners, device, rounds=3, budget=90).items():
            name = f"{size}³, {'isotropic' if isotropic else 'anisotropic'}"
            peak = in_new_process(call.format(device, size, isotropic))
            each = f"{1e9 * seconds / size**3:.0f} ns"
            yield [name, milliseconds(seconds), iterations[size], each, f"{peak:.2f}×"]


def _rank(rank, folder):
    from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), world_size=RANKS, rank=rank)
    mesh, exchange = init_device_mesh("cpu", (RANKS,)), dist.batch_isend_irecv
    noisy, sent = distribute_tensor(volume(SHARDED_SIZE), mesh, [Shard(0)]), []

    def counted(messages):
        sent.extend(message.tensor.nbytes for message in messages if message.op is dist.isend)
        return exchange(messages)

    def row(isotropic):
        tv, found = layer(isotropic), []
        tv(distribute_tensor(volume(48), mesh, [Shard(0)]))  # loads the kernels
        sent.clear()
        trim_heap()
        start = time.perf_counter()
        with mock.patch.object(dist, "batch_isend_irecv", counted):
            peak = extra_peak_megabytes(lambda: found.append(tv.solve(noisy)), torch.device("cpu"))
        seconds, iterations = time.perf_counter() - start, int(found[0].iterations)
        each, name = sum(sent) / iterations, "isotropic" if isotropic else "anisotropic"
        cells = f"{each / 1e6:.2f} MB", f"{each / (4 * SHARDED_SIZE**2):.1f}"
        share = f"{peak * 2**20 / noisy.to_local().nbytes:.1f}×"
        return [name, milliseconds(seconds), iterations, *cells, share]

    rows = [row(False), row(True)]
    if rank == 0:
        torch.save(rows, folder / "rows")
    dist.destroy_process_group()


def tables(device):
    header = ["volume", "time", "iterations", "per voxel", "extra peak memory over the input"]
    print_table("Volumes on one device", header, single_rows(device))
    title = f"Extra peak memory over the input, for {VARIANT_SIZE}³ voxels in two halves"
    print_table(title, ["with", "anisotropic", "isotropic"], variant_rows(device))
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (Path(folder),), RANKS)
        rows = torch.load(Path(folder) / "rows")
    header = ["TV", "time", "iterations", "sent per iteration and neighbour", "in slices"]
    title = f"{SHARDED_SIZE}³ on {RANKS} ranks of one CPU core each"
    print_table(title, [*header, "extra peak memory over the shard"], rows)
