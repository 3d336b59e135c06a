"""Add noise to a photo, remove it with TVDenoise, and write the two side by side."""

import argparse
import math
import sys
import time
import warnings
from pathlib import Path

import skimage.data
import torch
from common import psnr
from torchvision import io

import torchpd


def has_alpha(raw):
    """Asked for alpha, torchvision refuses a JPEG and garbles a palette PNG that has none."""
    if raw.startswith(b"\x89PNG"):
        return raw[25:26] in (b"\4", b"\6") or b"tRNS" in raw.partition(b"IDAT")[0]
    return raw.startswith(b"RIFF")  # WebP


def read_photo(path):
    """Upright, in [0, 1], with one or three channels. Transparency is shown on white."""
    raw = path.read_bytes()
    content = torch.frombuffer(bytearray(raw), dtype=torch.uint8)
    mode = io.ImageReadMode.RGB_ALPHA if has_alpha(raw) else io.ImageReadMode.RGB
    pixels = io.decode_image(content, mode, apply_exif_orientation=True)
    pixels = pixels[0] if pixels.ndim == 4 else pixels  # the first frame of an animation
    photo = pixels.float() / torch.iinfo(pixels.dtype).max
    if len(photo) == 4:
        photo = torch.lerp(torch.ones(()), photo[:3], photo[3])
    return photo[:1] if torch.equal(photo, photo[:1].expand_as(photo)) else photo


def load(path):
    if path is None:
        return torch.tensor(skimage.data.chelsea()).permute(2, 0, 1) / 255
    try:
        return read_photo(path)
    except OSError as error:
        sys.exit(f"cannot read {path}: {error.strerror}")
    except (RuntimeError, ValueError):
        sys.exit(f"cannot read {path}: it is not an intact PNG, JPEG, WebP or GIF image")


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
    warnings.filterwarnings("ignore", module="torchvision")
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
        args.out.write_bytes(io.encode_png(picture).numpy().tobytes())
    except OSError as error:
        sys.exit(f"cannot write {args.out}: {error.strerror}")
    print(f"wrote {args.out}")


if __name__ == "__main__":
    main()
