"""`Unrolled`: its arguments, what it learns and keeps, and the way from a call to a step."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._base import arguments
from .._base.host import is_watched, widest_float
from .._base.part import converted
from .._base.precision import full_precision
from .._denoise.layer import TVDenoise
from .._general.termwise.splitting import Splitting, splitting_of
from .._solution import Solution
from . import explicit, finishing, linearized, reading, stencil, sums, written_out
from .basis import Basis, Diagonal, Matrices, diagonalized, reduced
from .explicit import Program
from .steps import Steps, limited

_TERMS = 8  # that have a penalty of their own; any further ones share the last
_SHAPES_KEPT = 8


def _checked_fixed(name: str, value: Any) -> Any:
    def copied(tensor: Tensor) -> Tensor:
        if tensor.requires_grad:
            raise ValueError(
                f"fixed[{name!r}] requires grad, but what follows from it is worked out only once; "
                "pass it with each call, or detach it"
            )
        return tensor.clone()

    if isinstance(value, nn.Module):
        for parameter in value.parameters():
            copied(parameter)
    return converted(value, copied)


def _widened(matrices: Matrices) -> Matrices:
    wide = widest_float(matrices.Q.device)
    return Matrices(matrices.Q.to(wide), matrices.A.to(wide), matrices.K.to(wide), *matrices[3:])


class Unrolled(nn.Module):
    """A fixed number of learned steps of Algorithm 2 on a layer's problem, in plain torch.

    Call it as the layer, without the arguments that are `fixed`.

    Args:
        layer: Any torchpd layer. Its weights are trained along; its options matter only for `tol`.
        steps: How many.
        fixed: Arguments of the layer's call that never change, by name. They are copied, and what
            follows from them is worked out once.
        tol: If positive, the problems whose residual is larger go on in the layer's own solver.
    """

    step_numbers: Tensor
    row_penalty: Tensor

    def __init__(
        self,
        layer: nn.Module,
        steps: int,
        *,
        fixed: Mapping[str, Any] | None = None,
        tol: float = 0,
    ) -> None:
        super().__init__()
        kinds = [
            index for index, (kind, _) in enumerate(reading.READERS) if isinstance(layer, kind)
        ]
        if not kinds:
            raise TypeError(f"layer must be a torchpd layer, got {arguments.describe(layer)}")
        if not isinstance(fixed, Mapping | None):
            raise TypeError(f"fixed must be a dict by name, got {arguments.describe(fixed)}")
        self.layer, self._kind = layer, kinds[0]
        self.steps, self.tol = arguments.count("steps", steps), arguments.number("tol", tol)
        self._names, self._needed, count = reading.names_of(layer)
        for name in fixed or ():
            arguments.choice(f"each name in fixed, for {type(layer).__name__},", name, self._names)
        self._fixed = {k: _checked_fixed(k, v) for k, v in (fixed or {}).items() if v is not None}
        self._positional = [name for name in self._names[:count] if name not in (fixed or ())]
        self._known = reading.Known.of(layer, self._fixed)
        self._reduce()
        device = self._bases[0].W.device if self._bases else None
        self.penalty, self.relaxation, self.momentum, rows = [
            nn.Parameter(torch.zeros(size, device=device))
            for size in (self.steps, self.steps, self.steps, sum(self._widths))
        ]
        # The kept bases depend on it, so an optimizer must not change it behind their back.
        self.row_penalty = nn.Buffer(rows.data) if self._bases else rows
        self.step_numbers = nn.Buffer(torch.arange(self.steps).to(rows), persistent=False)
        self.torchpd_refresh()

    def extra_repr(self) -> str:
        return f"steps={self.steps}, fixed={list(self._fixed)}, tol={self.tol:g}"

    @torch.inference_mode(False)
    @torch.no_grad()
    def _reduce(self) -> None:
        """What follows from `fixed` alone, if that has all of an explicit problem's matrices."""
        self._bases: list[Basis] = []
        self._kept: list[tuple[list[int], Tensor | None, torch.dtype]] = []
        self._vectors: set[str] = set()
        self._widths = [1] * _TERMS
        self._splittings: dict[tuple[Any, ...], Any] = {}
        try:
            others, self._vectors = reading.trials(self.layer, self._fixed)
            found = [self._read(own | self._fixed) for own in others]
        except (KeyError, TypeError, ValueError):  # the call must bring more, and is checked then
            return
        for stated in found:
            if isinstance(stated, reading.Quadratic):
                program = stated.program
                self._widths = [max(size, 1) for size in program.groups]
            elif written_out.applies(stated.pieces):
                program = written_out.WrittenOut(stated.pieces).program()
            else:
                return
            if {*self._needed} <= self._vectors | self._fixed.keys():
                matrices, rows = program.matrices(), None
                if isinstance(matrices.is_bounded, Tensor) and not matrices.is_bounded.all():
                    rows = matrices.is_bounded.nonzero()[:, 0]
                    matrices = explicit.only(program, rows).matrices()
                self._bases.append(reduced(_widened(matrices)).without_unused())
                self._kept.append((program.groups, rows, program.c.dtype))

    def _row_factors(self, groups: list[int]) -> Tensor:
        parts = limited(self.row_penalty).exp().split(self._widths)
        own = [parts[min(index, len(parts) - 1)][:size] for index, size in enumerate(groups)]
        return torch.cat([parts[0][:0], *[p.expand(n) for p, n in zip(own, groups, strict=False)]])

    def _diagonal(self, index: int) -> Diagonal:
        basis, (groups, rows, dtype) = self._bases[index], self._kept[index]
        factors = self._row_factors(groups).to(basis.W)
        factors = factors if rows is None else factors[rows]
        found = diagonalized(basis, factors, self.row_penalty.requires_grad)
        return tree_map_only(Tensor, lambda t: t.to(dtype).contiguous(), found)

    @torch.inference_mode(False)
    def torchpd_refresh(self) -> None:
        """Brings the buffers up to date with `row_penalty`."""
        for index in range(len(self._bases)):
            for name, value in self._diagonal(index)._asdict().items():
                self.register_buffer(f"basis{index}_{name}", value, persistent=False)

    def _load_from_state_dict(self, *args: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*args, **keywords)
        self.torchpd_refresh()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Unrolled:
        """The buffers are worked out again, since `.half()` and `.double()` cannot convert them."""
        super()._apply(fn, recurse)
        self._fixed = {name: converted(value, fn) for name, value in self._fixed.items()}
        self._reduce()
        self.torchpd_refresh()
        return self

    def torchpd_arguments(self, *values: Any, **named: Any) -> dict[str, Any]:
        """Of the layer's call, by name and in its order."""
        given = dict(zip(self._positional, values, strict=False)) | named
        refused = [name for name in given if name in self._fixed or name not in self._names]
        given = {name: value for name, value in given.items() if value is not None} | self._fixed
        missing = [name for name in self._needed if name not in given]
        if (
            refused
            or missing
            or any(name in named for name in self._positional[: len(values)])
            or len(values) > len(self._positional)
        ):
            free = [name for name in self._names if name not in self._fixed]
            raise TypeError(
                f"this Unrolled takes {free}, the first {len(self._positional)} also by position, "
                f"got {len(values)} by position and {list(named)}"
                + f"; {missing} must be given"
                * bool(missing)
            )
        return {name: given[name] for name in self._names if name in given}

    def torchpd_student(self) -> tuple[Unrolled, dict[str, Tensor]]:
        """A copy without `tol`, and its own copies of what is learned, which all need gradients."""
        student, names = copy.copy(self), ("penalty", "relaxation", "momentum", "row_penalty")
        learned = {name: getattr(self, name).detach().clone().requires_grad_() for name in names}
        vars(student).update(learned, tol=0)
        return student, learned

    def _read(self, given: dict[str, Any]) -> reading.Quadratic | reading.Sum:
        return reading.READERS[self._kind][1](self.layer, given, self._known)

    def _steps(self, like: Tensor, relaxation: float) -> Steps:
        learned = torch.stack([self.penalty, self.relaxation, self.momentum]).to(like)
        return Steps.of(learned, self.step_numbers.to(like), relaxation)

    def _explicit(self, program: Program, given: dict[str, Any]) -> explicit.Iteration:
        free, rows = [name for name in given if name not in self._fixed], None
        if self._bases and all(name in self._vectors for name in free):
            index = int(len(self._bases) > 1 and any(name in reading.BOUNDS for name in free))
            rows = self._kept[index][1]
            kept = [getattr(self, f"basis{index}_{name}") for name in Diagonal._fields]
            basis = self._diagonal(index) if self.row_penalty.requires_grad else Diagonal(*kept)
        else:
            found = reduced(_widened(program.matrices()))
            factors = self._row_factors(program.groups).to(found.W)
            basis = diagonalized(found, factors, torch.is_grad_enabled())
        arguments.common_device({"the call's data": program.c, "this module": basis.W})
        basis = Diagonal._make([part if part is None else part.to(program.c) for part in basis])
        steps = self._steps(program.c, explicit.RELAXATION)
        return explicit.Iteration(program, rows, basis, steps)

    def _splitting(self, stated: reading.Sum) -> Splitting:
        """The bounds of constant operators are kept for a few shapes."""
        (zero,), keeps = stated.pieces.zeros, stated.is_constant and not is_watched()
        key = zero.shape, zero.dtype, zero.device, torch.is_inference_mode_enabled() if keeps else 0
        problem = splitting_of(
            stated.pieces, False, self._splittings.get(key) if keeps else None, probes=False
        )
        if keeps:
            self._splittings = dict(
                [*self._splittings.items(), (key, problem.bounds)][-_SHAPES_KEPT:]
            )
        return problem

    def _by_kernels(self, given: dict[str, Any]) -> Tensor | None:
        input = given.get("input")
        is_suited = isinstance(self.layer, TVDenoise) and self.layer.backend != "torch"
        if not (is_suited and isinstance(input, Tensor) and input.is_cpu) or is_watched():
            return None
        like = self.penalty.double()
        weights = linearized.Weights.of(self._steps(like, linearized.RELAXATION))
        factor = limited(self.row_penalty[0]).to(like).exp()
        return stencil.denoised(self.layer, given, weights, factor)

    def _run(self, given: dict[str, Any], whole: bool) -> Any:
        found: Any = None if whole else self._by_kernels(given)
        if found is not None:
            return found
        stated = self._read(given)
        if isinstance(stated, reading.Quadratic):
            with full_precision(stated.program.c.device):
                found = self._explicit(stated.program, given)
                return finishing.of_quadratic(stated, found, self.layer, self.tol, whole)
        (zero,) = stated.pieces.zeros
        sums.require_curvatures(stated.pieces)
        with full_precision(zero.device):
            if written_out.applies(stated.pieces):
                found = self._explicit(written_out.WrittenOut(stated.pieces).program(), given)
            else:
                steps, factors = (
                    self._steps(zero, linearized.RELAXATION),
                    limited(self.row_penalty).exp().to(zero),
                )
                found = linearized.Iteration(stated.pieces, self._splitting(stated), steps, factors)
            return finishing.of_sum(stated, found, self.layer, given, self.tol, whole)

    def forward(self, *values: Any, **named: Any) -> Any:
        """What the layer returns, after the steps."""
        found = self._run(self.torchpd_arguments(*values, **named), self.tol > 0)
        return found.x if self.tol else found

    def solve(self, *values: Any, **named: Any) -> Solution:
        """With the duals, and each problem's relative KKT residual."""
        return self._run(self.torchpd_arguments(*values, **named), True)
