"""Total-variation denoising as an instance of Algorithm 2.

Signals have shape (problems, channels, *shape), with one channel unless channels are coupled.
Fields, such as differences and the flow p = −λ, have shape (problems, channels, ndim, *shape).
"""

from .conditions import variation
from .derivative.linearization import SOFTEST, linearize, saturation, weight_gradient
from .image_layout import in_memory_format_of, warn_if_colours_come_last
from .layer import TVLayer
from .pipeline import NEGATIVE_WEIGHT
from .problem.bounds import Bounds
from .problem.geometry import Geometry
from .problem.projections import JUMP_ULPS, Ball
from .problem.scaling import Shapes
from .solve.prox import MOST_PROX_STEPS, Legs, TVProx
from .solve.running import run_table
from .statement import (
    Variant,
    Weight,
    as_channels,
    as_complex,
    checked_map,
    checked_signal,
    checked_weight,
    denoised,
)

# What `_reconstruct` and `_general` build on.
__all__ = [
    "MOST_PROX_STEPS",
    "NEGATIVE_WEIGHT",
    "JUMP_ULPS",
    "SOFTEST",
    "Ball",
    "Bounds",
    "Geometry",
    "Legs",
    "TVProx",
    "Shapes",
    "TVLayer",
    "Variant",
    "Weight",
    "as_channels",
    "as_complex",
    "checked_map",
    "checked_signal",
    "checked_weight",
    "denoised",
    "weight_gradient",
    "in_memory_format_of",
    "run_table",
    "saturation",
    "linearize",
    "variation",
    "warn_if_colours_come_last",
]
