"""The one place that picks how a TV problem is solved. It does not look at the data."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .._base.host import is_plain
from .._methods.settings import Settings
from .backends import SmallRoute, is_lean
from .problem.geometry import Geometry
from .problem.scaling import LIGHT_WEIGHT, Shapes, flat_weight
from .size import arrays_of_stencil
from .solve.starts import coarsening_weight

# Of an anisotropic solve of a noisy photo: the iterations, times the cost of one in stencil steps.
_STENCIL_COST = 300
_CHAIN_ITERATIONS = 25
_PASS_COST = {True: 3, False: 300}  # along one axis, in a kernel and in torch


class Request(NamedTuple):
    """What a problem's statement says about its route."""

    geometry: Geometry
    method: str
    linearized: bool  # names the method where `method` is empty
    per_axis: bool
    bounded: bool
    has_kernels: bool  # for chains, on its device


def _cost_of_chains(ndim: int, in_kernel: bool) -> float:
    """One pass solves a 1-D problem."""
    return ndim * _PASS_COST[in_kernel] * (_CHAIN_ITERATIONS if ndim > 1 else 1)


def _method(request: Request, settings: Settings) -> str:
    """It stays "auto" for the stencil with the steps and the start that converge soonest."""
    geometry, method, linearized, per_axis, bounded, has_kernels = request
    if method in ("chains", "resumed"):
        return method
    if method == "auto" and settings.schedule is None and settings.converges:  # any route will do
        chains = _cost_of_chains(geometry.ndim, has_kernels and settings.fused)
        return "chains" if not geometry.group_dims and chains <= _STENCIL_COST else "auto"
    diagonal = not ((bounded and geometry.group_dims) or (per_axis and geometry.isotropic))
    return "fft" if diagonal and not linearized else "linearized"


def _small_route(
    request: Request, shapes: Shapes, method: str, like: Tensor, settings: Settings
) -> SmallRoute | None:
    geometry = request.geometry
    if request.per_axis or (geometry.group_dims and request.bounded):
        return None
    lightest, heaviest = 0.0, flat_weight(method) if settings.tol else math.inf
    if method == "auto":
        heaviest = min(heaviest, coarsening_weight(geometry, shapes.signal))
    elif method == "chains" and settings.converges and any(geometry.axis_weights):
        lightest = LIGHT_WEIGHT / max(geometry.axis_weights)
    return SmallRoute.of(like, shapes, method, (lightest, heaviest), settings)


class Route(NamedTuple):
    shapes: Shapes
    method: str
    small: SmallRoute | None  # solves in one call, from a cold start


def route_for(request: Request, shapes: Shapes, like: Tensor, settings: Settings) -> Route:
    method = _method(request, settings)
    small = _small_route(request, shapes, method, like, settings) if is_plain(like) else None
    return Route(shapes, method, small)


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
