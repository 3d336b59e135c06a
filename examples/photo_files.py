"""Reading photos with Pillow."""

import re
import sys

import numpy as np
import torch
from PIL import Image, ImageOps

SENSOR_BITS = (8, 10, 12, 14, 16)
DEEP_COLOUR = re.compile(r"RGB[AX]?;16([BLN])")


def upright(image, mode=None):
    image = ImageOps.exif_transpose(image)
    return np.atleast_3d(np.asarray(image.convert(mode) if mode else image)).astype(np.float32)


def low_bytes(path):
    """Pillow keeps the high byte of a 16-bit colour, or the low one if told the other order."""
    with Image.open(path) as image:
        tiles = []
        for tile in image.tile:
            layout, *rest = tile.args if isinstance(tile.args, tuple) else [tile.args]
            if not (deep := DEEP_COLOUR.fullmatch(str(layout))):
                return None
            big = deep[1] == "B" or (deep[1] == "N" and sys.byteorder == "big")
            swapped = layout[:-1] + "BL"[big]
            tiles.append(tile._replace(args=(swapped, *rest) if rest else swapped))
        image.tile = tiles
        return upright(image, "RGBA") if tiles else None


def in_unit_range(values):
    """A sensor may fill only the lowest bits of a deep file."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    values = values - min(values.min(), 0)
    whole = np.array_equal(values, values.round()) and values.max() > 1
    fitting = [2**bits - 1 for bits in SENSOR_BITS if whole and values.max() < 2**bits]
    return values / min(fitting, default=max(values.max(), 1))


def read_photo(path):
    """Upright, in [0, 1], with one or three channels. Transparency is shown on white."""
    with Image.open(path) as image:
        grey = image.mode[0] in "IF"
        pixels = upright(image, None if grey else "RGBA")
    if grey:
        pixels = in_unit_range(pixels)
    else:
        low, colours, alpha = low_bytes(path), pixels[..., :3], pixels[..., 3:] / 255
        colours = colours / 255 if low is None else in_unit_range(256 * colours + low[..., :3])
        pixels = alpha * colours + (1 - alpha)
    photo = torch.tensor(pixels).permute(2, 0, 1)
    return photo[:1] if torch.equal(photo, photo[:1].expand_as(photo)) else photo
