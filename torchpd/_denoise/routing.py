"""The one place that picks how a TV problem is solved. It does not look at the data's values."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from .._base.host import is_plain
from .._base.memory import require_memory
from .._methods.settings import Settings
from .backends import SmallRoute, has_cpu_kernels, is_lean, small_route
from .problem.scaling import Shapes
from .solve.running import Domain

TVData = Any  # that of pipeline.py, which imports this file
_SHARD_IT = "split the batch, or shard the input across devices as a DTensor (docs/sharding.md)"


class TVRoute(NamedTuple):
    """How a batch is solved. `method` is one that `Steps` knows."""

    shapes: Shapes
    method: str
    domain: Domain
    small: SmallRoute | None  # if one call of a kernel can do all stages

    @property
    def is_direct(self) -> bool:
        """Whether the first iteration gives the solution, as that of chains does in 1-D."""
        return self.method == "chains" and self.shapes.geometry.ndim == 1

    def require_room(self, signal: Tensor, settings: Settings, others: int, watched: bool) -> None:
        """Refuses a solve, perhaps `watched` by a callback, that cannot fit beside `others`."""
        geometry = self.shapes.geometry
        ndim, may_be_lean = geometry.ndim, self.domain.is_whole and not watched
        # In arrays of the signal's size. The stencil holds the input, its scaled copy, x, one for
        # scratch, and the flow and t with one per axis each.
        arrays = 4 + 2 * ndim
        if self.small or (ndim == 1 and self.domain.is_whole):
            arrays = 2 + ndim
        elif may_be_lean and is_lean(geometry, signal, self.method, settings):
            arrays = 3 + ndim
        elif settings.schedule is not None:  # nothing is over-relaxed, so t is not stored
            arrays -= ndim
        elif self.method in ("chains", "resumed"):
            arrays -= 2
        size = (arrays * signal.numel() + others) * signal.element_size()
        job, advice = f"TV denoising of shape {tuple(signal.shape)}", _SHARD_IT
        if not self.domain.is_whole:
            job, advice = f"a shard of {job}", "use more ranks"
        require_memory(size, signal, job, advice)


def _method(data: TVData, settings: Settings, domain: Domain) -> str:
    """The method that runs. "auto" then means the stencil, tuned to converge soonest."""
    geometry, method = data.geometry(), data.method
    if method in ("chains", "resumed"):
        return method
    if method == "auto" and settings.may_reroute:  # any route will do
        # In torch a pass of chains costs about as much as a whole solve by the stencil.
        cheap = geometry.ndim == 1 or (has_cpu_kernels(data.input) and settings.fused)
        return "chains" if cheap and domain.is_whole and not geometry.group_dims else "auto"
    # Bounds in the iteration, and differences with factors of their own, spoil the FFT's basis.
    is_stencil = data.linearized or data.confines() or (data.per_axis and geometry.isotropic)
    return "linearized" if is_stencil else "fft"


def route_for(data: TVData, settings: Settings, domain: Domain) -> TVRoute:
    """The route of these problems. It follows from their shapes, dtype and options."""
    shapes, method, small = data.shapes(), _method(data, settings, domain), None
    if domain.is_whole and is_plain(data.input) and not (data.per_axis or data.confines()):
        small = small_route(data.input, shapes, method, settings)
    return TVRoute(shapes, method, domain, small)
