"""`TGVDenoise`: second-order total generalized variation, stated as a sum of terms."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._base import arguments
from .._base.memory import require_arrays
from .._denoise import checked_map, checked_signal, in_memory_format_of, warn_if_colours_come_last
from .._solution import Callback, Solution
from .._torch.entry import entry
from .._torch.layer import Layer, checked_start, initial_point
from .._torch.options import Options, one_of
from .._torch.solver import Pair
from ..operators import FiniteDifference
from ..operators._tgv import Bends, Image, Jumps
from ..terms import GroupL2, SquaredDistance
from ..terms._algebra import Composed
from .minimize import minimize

_LEAST_IMAGES = 120  # arrays like the input that a solve needs; 160 were measured
_FIELD = "field_of_torchpd"  # an attribute of the status: w, which a warm start needs


def shown_image(input: Tensor, both: Tensor) -> Tensor:
    """Returns the image in the stack of it and w, with the input's dtype and memory format."""
    return in_memory_format_of(input, both.select(-3, 0).contiguous().to(input.dtype))


class TGVDenoise(Layer):
    """Minimizes ½‖x − input‖² + Σ weight·‖Dx − w‖ + Σ ratio·weight·‖Ew‖ over x and a field w.

    D takes forward differences along the last two dimensions, and E is the symmetrized gradient by
    backward differences. Where TV turns smooth shading into steps, this keeps it.

    Args:
        weight: A number, or a tensor with as many dimensions as the input, each of size 1 or
            matching.
        ratio: The cost of a bend over that of a jump; a number or a tensor like `weight`.
        boundary: "periodic", or "neumann", under which a linear ramp costs nothing.
        learn_weight: Make the weight trainable; it stays positive.
        learn_ratio: The same for the ratio.
        **options: The options of `Minimize`.
    """

    _checks = {"boundary": one_of("periodic", "neumann")}
    _coefficients = ("weight", "ratio")

    def __init__(
        self,
        weight: float | Tensor,
        ratio: float | Tensor = 2.0,
        *,
        boundary: str = "periodic",
        learn_weight: bool = False,
        learn_ratio: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        self.boundary, self.learn_weight, self.learn_ratio = boundary, learn_weight, learn_ratio
        self._hold("weight", weight, learn_weight)
        self._hold("ratio", ratio, learn_ratio)

    def _own_ndim(self, argument: str) -> int:
        return 2

    def forward(self, input: Tensor, weight: float | Tensor | None = None) -> Tensor:
        """The denoised image. `weight` replaces the layer's own for this call."""
        return self.solve(input, weight).x

    def torchpd_objective(self, input: Tensor, weight: float | Tensor | None) -> tuple[Any, Any]:
        """Returns the sum of terms, and the shape of its variable: the image stacked on w."""
        dtype = checked_signal("input", input, 2).dtype
        if not torch.compiler.is_compiling():
            require_arrays(_LEAST_IMAGES, [input.shape], input, "TGVDenoise")
            warn_if_colours_come_last("TGVDenoise", input.shape, 2)
        image = input.to(arguments.working_dtype(dtype))
        weight = self.weight if weight is None else weight
        weight = checked_map("weight", weight, image.shape, image).unsqueeze(-3)
        ratio = checked_map("ratio", self.ratio, image.shape, image).unsqueeze(-3)
        objective = (  # older compilers cannot trace @ between objects
            Composed(SquaredDistance(image), Image())
            + Composed(GroupL2(weight, dim=-3), Jumps(self.boundary))
            + Composed(GroupL2(ratio * weight, dim=-3), Bends(self.boundary))
        )
        return objective, (*image.shape[:-2], 3, *image.shape[-2:])

    def _start(self, warm_start: Solution | Tensor | None, image: Tensor) -> Any:
        """Returns the warm start as `Minimize` takes it: with w, and a dual for each term."""
        x, dual = initial_point(warm_start)
        if (x := checked_start("warm_start.x", x, image.shape, image)) is None:
            return None
        w = getattr(getattr(warm_start, "status", None), _FIELD, None)
        if w is None or w.select(-3, 0).shape != x.shape:
            w = FiniteDifference(boundary=self.boundary)(x)
        both = torch.cat([x.unsqueeze(-3), w.to(x)], -3)
        dual = checked_start("warm_start.dual", dual, (*x.shape[:-2], 5, *x.shape[-2:]), image)
        if dual is None:
            return Pair(both, None)
        return Pair(both, (image.detach() - x, *dual.split([2, 3], -3)))  # type: ignore[arg-type]

    @entry
    def solve(
        self,
        input: Tensor,
        weight: float | Tensor | None = None,
        *,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The denoised image with its status, and duals of shape (..., 5, H, W)."""
        (objective, shape), dtype = self.torchpd_objective(input, weight), input.dtype

        def present(found: Solution) -> Solution:
            if not torch.compiler.is_compiling():
                setattr(found.status, _FIELD, found.x.detach().narrow(-3, 1, 2))
            x, dual = shown_image(input, found.x), torch.cat(found.dual[1:], -3).detach().to(dtype)
            return Solution(x, dual, found.status, found.iterations, found.residual)

        start = self._start(warm_start, input.to(arguments.working_dtype(dtype)))
        shown = callback and (lambda step: callback(present(step)))
        return present(
            minimize(objective, None, shape, self._options(), start, shown, "TGVDenoise")
        )
