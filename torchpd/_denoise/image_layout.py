"""Where an image keeps its channels: in its shape, and in memory."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from torch import Tensor

_COLOUR_COUNTS = (1, 3, 4)  # grey, RGB, RGBA
_SMALLEST_PHOTO = 16  # below this height or width, the shape may well be a batch of thin signals


def warn_if_colours_come_last(layer: str, shape: Sequence[int], ndim: int) -> None:
    """Warns if the shape looks like (..., height, width, channels).

    The sizes must be plain numbers, as inside a custom op or in code that runs eagerly.
    """
    if ndim != 2 or len(shape) < 3:
        return
    if shape[-1] in _COLOUR_COUNTS and min(shape[-3:-1]) >= _SMALLEST_PHOTO:
        warnings.warn(
            f"{layer} smooths over the last two dimensions, but shape {tuple(shape)} looks like "
            "(..., height, width, channels); put the channels first with .movedim(-1, -3)",
            UserWarning,
            stacklevel=2,
        )


def in_memory_format_of(input: Tensor, x: Tensor) -> Tensor:
    """x as `channels_last` or `channels_last_3d` if the input is, or is a crop of such a tensor."""
    # Strides, because vmap supports no question about memory formats.
    if input.ndim != x.ndim or x.ndim not in (4, 5) or input.shape[1] == 1 or input.stride(1) != 1:
        return x
    return x.movedim(1, -1).contiguous().movedim(-1, 1)
