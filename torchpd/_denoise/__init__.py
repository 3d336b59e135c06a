"""Total-variation denoising as an instance of Algorithm 2.

Signals have shape (problems, channels, *shape), with one channel unless channels are coupled.
Fields, such as differences and the flow p = −λ, have shape (problems, channels, ndim, *shape).
"""

from .geometry import Geometry
from .image_layout import in_memory_format_of, warn_if_colours_come_last
from .layer import TVLayer
from .solver import NEGATIVE_WEIGHT
from .statement import Variant, Weight, checked_signal, checked_weight

# What `_reconstruct` builds on.
__all__ = [
    "NEGATIVE_WEIGHT",
    "Geometry",
    "TVLayer",
    "Variant",
    "Weight",
    "checked_signal",
    "checked_weight",
    "in_memory_format_of",
    "warn_if_colours_come_last",
]
