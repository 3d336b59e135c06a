"""`CvxpyLayer`: parameters to a cone program's data, and its solution to the outputs."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._base import arguments, host
from .._base.trees import tree_map_only
from .._qp import solve_cone_program
from .._solution import Callback, Solution
from .._torch.entry import entry, is_sharded
from .._torch.layer import Layer
from .._torch.options import Options
from .calls import ModelCall
from .plan import ModelPlan, plans
from .solver_args import translated

_FLOAT32_TOLERANCES = {"tol": 1e-6, "backward_tol": 1e-5}  # the solver only sees float64
_BACKENDS = ("SCIPY", "COO")


class CvxpyLayer(Layer):
    """A CVXPY problem as a function from its parameters to its variables.

    The arguments are those of ``cvxpylayers.torch.CvxpyLayer``.

    Args:
        problem: It must follow CVXPY's rules for parameters (DPP).
        parameters: All of the problem's, in the order in which the call takes their values.
        variables: The outputs: variables, or entries of a constraint's ``dual_variables``.
        solver: Ignored. A bool in this place is taken for `gp`.
        gp: Whether this is a geometric program.
        verbose: Ignored.
        canon_backend: ``"SCIPY"`` or ``"COO"``; by default chosen by the model's size.
        solver_args: Tolerances and iteration caps stand in for `tol` and `max_iter`.
        smoothing: If positive, the derivative is that of the central path at this μ.
    """

    _checks = {"smoothing": arguments.number}

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        smoothing: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        if isinstance(solver, bool):
            solver, gp = None, solver or gp
        self.smoothing, self._has_warned = smoothing, False
        self._fallbacks, ignored = translated(solver_args)
        backend = canon_backend if canon_backend in _BACKENDS else None
        try:
            from .reading.reduction import read
        except ImportError as error:
            raise ImportError(
                "CvxpyLayer needs CVXPY 1.9.3 or later to be built, and that needs Python 3.11: "
                "pip install 'cvxpy>=1.9.3'"
            ) from error
        with torch.inference_mode(False):
            model = read(problem, parameters, variables, arguments.flag("gp", gp), backend)
            self._plans = plans(model, gp)
        ignored += [f"solver={arguments.describe(solver)}"] * (solver is not None)
        ignored += [f"canon_backend={canon_backend!r}"] * (canon_backend != backend)
        self._ignore(ignored + ["verbose=True"] * bool(verbose))

    def _ignore(self, names: list[str]) -> None:
        """Warns, once for the layer, that these arguments have no effect."""
        if names and not torch.compiler.is_compiling() and not self._has_warned:
            self._has_warned = True
            hint = "; to start from a point, pass warm_start=layer.solve(...)"
            warnings.warn(
                f"CvxpyLayer has its own solver and ignores {', '.join(names)}"
                + hint * ("warm_start=True" in names),
                stacklevel=3,
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> CvxpyLayer:
        """The model's constants follow the layer to a device, but `.half()` must not round them."""
        device = fn(self._plans[0]["places"][0][:0]).device
        if device.type != "meta":
            wide = host.widest_float(device)
            self._plans = tree_map_only(
                Tensor, lambda t: t.to(device, wide if t.is_floating_point() else None), self._plans
            )
        return super()._apply(fn, recurse)

    def torchpd_plans(self) -> list[ModelPlan]:
        """Returns the ways to state the model. Only the last needs no look at the values."""
        return self._plans

    def _run(
        self, values: Sequence[Tensor], solver_args: object, warm_start: Any, callback: Any = None
    ) -> tuple[ModelCall, Solution]:
        """Returns the call, and the solution of its cone program."""
        call = ModelCall(self._plans, values, self.tol != 0 and not torch.compiler.is_compiling())
        asked, ignored = translated(solver_args)
        self._ignore(ignored + ["warm_start=True"] * (warm_start is True))
        options: Any = self._options()
        fallbacks, wide = {**self._fallbacks, **asked}, call.like.dtype
        if call.dtype != wide == torch.float64 and self.tol is None:
            fallbacks = {**_FLOAT32_TOLERANCES, **fallbacks}
        if self.tol != 0:  # the layer's own options win
            options.update({name: v for name, v in fallbacks.items() if options[name] is None})
        shown = callback and (lambda step: callback(call.presented(step)))
        data, start = call.cone_program(self.smoothing), call.start(warm_start)
        return call, solve_cone_program(data, wide, options, start, shown)

    def _own_ndim(self, argument: str) -> int | None:
        slots = {f"values[{index}]": slot for index, slot in enumerate(self._plans[0]["slots"])}
        return len(slots[argument]["shape"]) if argument in slots else None

    def forward(
        self,
        *values: Tensor,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: Solution | Sequence[Tensor] | bool | None = None,
    ) -> tuple[Tensor, ...]:
        """One tensor per output, for one tensor per parameter."""
        if is_sharded(values):
            return self.solve(*values, solver_args=solver_args, warm_start=warm_start).x  # type: ignore[no-any-return]
        return ModelCall.outputs(*self._run(values, solver_args, warm_start))

    @entry
    def solve(
        self,
        *values: Tensor,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: Solution | Sequence[Tensor] | bool | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """`x` is the tuple of outputs. `dual` is that of the internal cone program."""
        return ModelCall.solution(*self._run(values, solver_args, warm_start, callback))
