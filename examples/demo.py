"""Add noise to a photo, remove it with TVDenoise, and write the two side by side."""

import argparse
import math
import sys
import time
from pathlib import Path

import skimage.data
import torch
from photo_files import read_photo
from PIL import Image
from quality import psnr

import torchpd


def load(path):
    if path is None:
        return torch.tensor(skimage.data.chelsea()).permute(2, 0, 1) / 255
    try:
        return read_photo(path)
    except Image.DecompressionBombError:
        sys.exit(f"cannot read {path}: it has too many pixels")
    except (OSError, SyntaxError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "it is not an intact image that Pillow knows"
        sys.exit(f"cannot read {path}: {cause}")


def non_negative(text):
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a non-negative number, got {text}")
    return float(text)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo", nargs="?", type=Path, help="default: scikit-image's cat")
    parser.add_argument("--out", type=Path, default=Path("out/demo.png"), help="the PNG to write")
    parser.add_argument("--weight", type=non_negative, default=0.15)
    parser.add_argument(
        "--noise", type=non_negative, default=0.1, help="0 for a photo that is noisy"
    )
    args = parser.parse_args(argv)
    photo = load(args.photo)
    if args.photo and args.out.exists() and args.out.samefile(args.photo):
        sys.exit(f"{args.out} is the input; choose another name with --out")
    noisy = photo + args.noise * torch.randn(
        photo.shape, generator=torch.Generator().manual_seed(0)
    )

    # One weight then smooths grey and colour photos alike.
    weight = args.weight * math.sqrt(len(photo) / 3)
    tv = torchpd.TVDenoise(weight, isotropic=True, couple_channels=True, boundary="neumann")
    tv(noisy[:, :8, :8])  # compiles the kernel on the first run
    start = time.perf_counter()
    solution = tv.solve(noisy)
    seconds = time.perf_counter() - start

    if args.noise:
        print(f"PSNR {psnr(noisy, photo):.2f} dB -> {psnr(solution.x, photo):.2f} dB")
    else:
        print(f"PSNR against the input: {psnr(solution.x, photo):.2f} dB")
    print(f"{solution.iterations} iterations in {1000 * seconds:.0f} ms")
    picture = (255 * torch.cat([noisy, solution.x], -1).clamp(0, 1)).round().byte()
    try:
        args.out.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture.permute(1, 2, 0).squeeze(-1).numpy()).save(args.out, "PNG")
    except OSError as error:
        sys.exit(f"cannot write {args.out}: {error.strerror}")
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
