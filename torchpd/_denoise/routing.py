"""The one place that picks how a TV problem is solved. It does not look at the data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torch import Tensor

from .._base.host import is_plain
from .._methods.settings import Settings
from .backends import SmallRoute, has_cpu_kernels, is_lean
from .problem.scaling import LIGHT_WEIGHT, Shapes, flat_weight
from .size import arrays_of_stencil
from .solve.starts import coarsening_weight

TVData = Any  # that of pipeline.py, which imports this file


def _method(data: TVData, settings: Settings) -> str:
    """It stays "auto" for the stencil with the steps and the start that converge soonest."""
    geometry, method = data.geometry(), data.method
    if method in ("chains", "resumed"):
        return method
    if method == "auto" and settings.schedule is None and settings.converges:  # any route will do
        # In torch a pass of chains costs about as much as a whole solve by the stencil.
        cheap = geometry.ndim == 1 or (has_cpu_kernels(data.input) and settings.fused)
        return "chains" if cheap and not geometry.group_dims else "auto"
    diagonal = not (
        (data.bounds() and geometry.group_dims) or (data.per_axis and geometry.isotropic)
    )
    return "fft" if diagonal and not data.linearized else "linearized"


def _small_route(
    data: TVData, shapes: Shapes, method: str, settings: Settings
) -> SmallRoute | None:
    geometry = shapes.geometry
    if data.per_axis or (geometry.group_dims and data.bounds()) or not is_plain(data.input):
        return None
    lightest, heaviest = 0.0, flat_weight(method) if settings.tol else math.inf
    if method == "auto":
        heaviest = min(heaviest, coarsening_weight(geometry, shapes.signal))
    if settings.converges and any(geometry.axis_weights):
        lightest = LIGHT_WEIGHT / max(geometry.axis_weights)
    return SmallRoute.of(data.input, shapes, method, (lightest, heaviest), settings)


class Route(NamedTuple):
    shapes: Shapes
    method: str
    small: SmallRoute | None  # solves in one call, from a cold start


def route_for(data: TVData, settings: Settings) -> Route:
    shapes, method = data.shapes(data.input), _method(data, settings)
    return Route(shapes, method, _small_route(data, shapes, method, settings))


def arrays_of(route: Route, like: Tensor, settings: Settings, is_watched: bool) -> int:
    """How many of the input's size a solve holds at the least, the input among them."""
    geometry, is_chains = route.shapes.geometry, route.method in ("chains", "resumed")
    if route.small or geometry.ndim == 1:
        return 2 + geometry.ndim
    if not is_watched and is_lean(geometry, like, route.method, settings):
        return 3 + geometry.ndim
    if settings.schedule is not None:  # nothing is over-relaxed
        return 4 + geometry.ndim
    return arrays_of_stencil(geometry.ndim) - 2 * is_chains
