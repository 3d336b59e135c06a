"""Denoise a volume that no rank holds whole. Start it with torchrun --nproc-per-node 2."""

import os

import torch
import torch.distributed as dist
import torch.distributed.nn  # before the group starts, or its default arguments keep the group
from common import panels, parser, save, show
from torch.distributed.tensor import DTensor, Shard, init_device_mesh

import torchpd


def balls(slices, size):
    """These slices of a phantom. Real data would be read here, from a memory-mapped file say."""
    axis = torch.linspace(-1, 1, size)
    z, y, x = torch.meshgrid(axis[slices], axis, axis, indexing="ij")
    return 0.5 * (z**2 + y**2 + x**2 < 0.8) + 0.4 * (z**2 + (y - 0.2) ** 2 + x**2 < 0.15)


def main():
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=200)
    args = options.parse_args()
    if "RANK" not in os.environ:
        options.error("start it with torchrun --nproc-per-node 2")
    size, device = 24 if args.quick else args.size, "cuda" if torch.cuda.is_available() else "cpu"
    mesh = init_device_mesh(device, (int(os.environ["WORLD_SIZE"]),))
    rank, each = mesh.get_rank(), -(-size // mesh.size())
    torch.manual_seed(rank)
    clean = balls(slice(rank * each, (rank + 1) * each), size).to(device)

    def whole(part):
        shape = torch.Size((size, *part.shape[1:]))
        stride = torch.empty(shape, device="meta").stride()
        return DTensor.from_local(part.contiguous(), mesh, [Shard(0)], shape=shape, stride=stride)

    noisy = whole(clean + 0.2 * torch.randn_like(clean))
    tv = torchpd.TVDenoise(0.15, ndim=3, isotropic=True, boundary="neumann")
    found = tv.solve(noisy, progress=rank == 0)
    errors = [(x - whole(clean)).square().sum().full_tensor() / size**3 for x in (noisy, found.x)]
    cuts = [whole(x.to_local()[..., size // 2]).full_tensor().cpu() for x in (noisy, found.x)]
    if rank == 0:
        print(f"RMS error {errors[0].sqrt():.3f} before and {errors[1].sqrt():.3f} after")
        figure, axes = panels(1, 2, (4, 4))
        for axis, cut, title in zip(axes, cuts, ("noisy", "across all shards"), strict=True):
            show(axis, cut, title)
        save(figure, args.out, "sharded_volume.png")
    # Gloo's threads run while anything keeps the group, and can abort Python's exit.
    getattr(mesh, "_pg_registry", {}).clear()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
