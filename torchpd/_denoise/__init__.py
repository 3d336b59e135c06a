"""Total-variation denoising as an instance of Algorithm 2.

Signals have shape (problems, channels, *shape), with one channel unless channels are coupled.
Fields, such as differences and the flow p = −λ, have shape (problems, channels, ndim, *shape).
"""

from .bounds import Bounds
from .derivative import FINE_TOL, force_near, variation
from .geometry import Geometry
from .gradient import gradient_of_weight, tangent_at
from .image_layout import in_memory_format_of, warn_if_colours_come_last
from .layer import TVLayer
from .linearization import SOFTEST, saturation
from .projections import ROUNDING, Ball, Projection, Tangent
from .prox import MOST_PROX_STEPS, Legs, Prox
from .scaling import Shapes
from .solver import NEGATIVE_WEIGHT
from .statement import Variant, Weight, as_channels, as_complex, checked_signal, checked_weight

# What `_reconstruct` builds on.
__all__ = [
    "FINE_TOL",
    "MOST_PROX_STEPS",
    "NEGATIVE_WEIGHT",
    "ROUNDING",
    "SOFTEST",
    "Ball",
    "Bounds",
    "Geometry",
    "Legs",
    "Projection",
    "Prox",
    "Shapes",
    "TVLayer",
    "Tangent",
    "Variant",
    "Weight",
    "as_channels",
    "as_complex",
    "checked_signal",
    "checked_weight",
    "force_near",
    "gradient_of_weight",
    "in_memory_format_of",
    "saturation",
    "tangent_at",
    "variation",
    "warn_if_colours_come_last",
]
