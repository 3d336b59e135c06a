"""`Unrolled`: its arguments, what it learns and keeps, and the way from a call to a step."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._base import arguments
from .._base.host import is_watched, widest_float
from .._base.part import converted
from .._base.precision import full_precision
from .._denoise.layer import TVDenoise
from .._solution import Solution
from .._sums.splitting import Splitting, splitting_of
from . import explicit, finishing, linearized, reading, stencil, sums, written_out
from .basis import Basis, Diagonal, Matrices, diagonalized, reduced
from .explicit import Program
from .steps import Steps, limited

_TERMS = 8  # that have a penalty of their own; any further ones share the last
_SHAPES_KEPT = 8


class _Prepared(NamedTuple):
    basis: Basis
    groups: list[int]  # the program's
    rows: Tensor | None  # those of K that have bounds, if not all do
    dtype: torch.dtype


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
        readers = [read for kind, read in reading.READERS.items() if isinstance(layer, kind)]
        if not readers:
            raise TypeError(f"layer must be a torchpd layer, got {arguments.describe(layer)}")
        if not isinstance(fixed, Mapping | None):
            raise TypeError(f"fixed must be a dict by name, got {arguments.describe(fixed)}")
        self.layer, self._reader = layer, readers[0]
        self.steps, self.tol = arguments.count("steps", steps), arguments.number("tol", tol)
        self._names, self._needed, count = reading.names_of(layer)
        for name in fixed or ():
            arguments.choice(f"each name in fixed, for {type(layer).__name__},", name, self._names)
        self._fixed = {k: _checked_fixed(k, v) for k, v in (fixed or {}).items() if v is not None}
        self._positional = [name for name in self._names[:count] if name not in (fixed or ())]
        self._known = reading.Known.of(layer, self._fixed)
        device = next((v.device for v in self._fixed.values() if isinstance(v, Tensor)), None)
        self.penalty, self.relaxation = [
            nn.Parameter(torch.zeros(self.steps, device=device)) for _ in range(2)
        ]
        self.step_numbers = nn.Buffer(torch.arange(self.steps).to(self.penalty), persistent=False)
        self._prepare()
        rows = torch.zeros(sum(self._group_sizes), device=device)
        # An optimizer that changed it would make each call factorize again.
        self.row_penalty = nn.Buffer(rows) if self._prepared else nn.Parameter(rows)
        self.torchpd_refresh()

    def extra_repr(self) -> str:
        return f"steps={self.steps}, fixed={list(self._fixed)}, tol={self.tol:g}"

    @torch.inference_mode(False)
    @torch.no_grad()
    def _prepare(self) -> None:
        """Works out what follows from `fixed`, if that has all matrices of the problem."""
        self._prepared: list[_Prepared] = []
        self._vector_names: set[str] = set()  # of the arguments that leave the matrices as they are
        self._group_sizes = [1] * _TERMS  # into which `row_penalty` splits
        self._spectra: dict[tuple[Any, ...], Any] = {}
        try:
            trials, self._vector_names = reading.trials(
                self.layer, self._fixed, self.penalty.device
            )
            found = [self._read(trial | self._fixed) for trial in trials]
        except (AttributeError, KeyError, TypeError, ValueError):
            return  # arguments are missing or wrong, which the call will say
        for stated in found:
            if isinstance(stated, reading.AsProgram):
                program = stated.program
                self._group_sizes = [max(size, 1) for size in program.groups]
            elif written_out.applies(stated.pieces):
                program = written_out.WrittenOut(stated.pieces).program()
            else:
                return
            if {*self._needed} <= self._vector_names | self._fixed.keys():
                matrices, rows = program.matrices(), None
                if isinstance(matrices.is_bounded, Tensor) and not matrices.is_bounded.all():
                    rows = matrices.is_bounded.nonzero()[:, 0]
                    matrices = explicit.only(program, rows).matrices()
                basis = reduced(_widened(matrices)).without_unused()
                self._prepared.append(_Prepared(basis, program.groups, rows, program.c.dtype))

    def _row_factors(self, groups: list[int]) -> Tensor:
        parts = limited(self.row_penalty).exp().split(self._group_sizes)
        own = [parts[min(i, len(parts) - 1)][:size].expand(size) for i, size in enumerate(groups)]
        return torch.cat([parts[0][:0], *own])

    def _diagonal(self, prepared: _Prepared) -> Diagonal:
        basis, groups, rows, dtype = prepared
        factors = self._row_factors(groups).to(basis.W)
        factors = factors if rows is None else factors[rows]
        found = diagonalized(basis, factors, self.row_penalty.requires_grad)
        return tree_map_only(Tensor, lambda t: t.to(dtype).contiguous(), found)

    @torch.inference_mode(False)
    def torchpd_refresh(self) -> None:
        """Brings the buffers up to date with `row_penalty`."""
        self._refreshed_at = self.row_penalty.detach().clone()
        for index, prepared in enumerate(self._prepared):
            for name, value in self._diagonal(prepared)._asdict().items():
                self.register_buffer(f"basis{index}_{name}", value, persistent=False)

    def _is_stale(self) -> bool:
        """As under `functional_call`. On a device, comparing would have to wait for it."""
        now, may_read = self.row_penalty, self.row_penalty.is_cpu and not is_watched()
        return now.requires_grad or (may_read and not now.equal(self._refreshed_at))

    def _load_from_state_dict(self, *args: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*args, **keywords)
        self.torchpd_refresh()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Unrolled:
        """The buffers are worked out again, since `.half()` and `.double()` cannot convert them."""
        super()._apply(fn, recurse)
        self._fixed = {name: converted(value, fn) for name, value in self._fixed.items()}
        self._prepare()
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
            raise TypeError(
                f"{list(self._fixed)} are fixed, and of the others {self._positional} may come by "
                f"position; the layer takes {self._names} and needs {self._needed}; "
                f"got {len(values)} by position and {list(named)}"
            )
        return {name: given[name] for name in self._names if name in given}

    def torchpd_student(self) -> tuple[Unrolled, dict[str, Tensor]]:
        """A copy without `tol`, and its own copies of what is learned, which all need gradients."""
        student, names = copy.copy(self), ("penalty", "relaxation", "row_penalty")
        learned = {name: getattr(self, name).detach().clone().requires_grad_() for name in names}
        vars(student).update(learned, tol=0)
        return student, learned

    def _read(self, given: dict[str, Any]) -> reading.AsProgram | reading.AsSum:
        return self._reader(self.layer, given, self._known)

    def _steps(self, like: Tensor, relaxation: float) -> Steps:
        learned = torch.stack([self.penalty, self.relaxation]).to(like)
        return Steps.of(learned, self.step_numbers.to(like), relaxation)

    def _explicit(self, program: Program, given: dict[str, Any]) -> explicit.Iteration:
        free, rows = [name for name in given if name not in self._fixed], None
        if self._prepared and all(name in self._vector_names for name in free):
            index = (len(self._prepared) - 1) * any(name in reading.BOUNDS for name in free)
            prepared = self._prepared[index]
            kept = [getattr(self, f"basis{index}_{name}") for name in Diagonal._fields]
            rows, basis = (
                prepared.rows,
                self._diagonal(prepared) if self._is_stale() else Diagonal(*kept),
            )
        else:
            found = reduced(_widened(program.matrices()))
            factors = self._row_factors(program.groups).to(found.W)
            basis = diagonalized(found, factors, torch.is_grad_enabled())
        arguments.common_device({"the call's data": program.c, "this module": basis.W})
        basis = Diagonal._make([part if part is None else part.to(program.c) for part in basis])
        steps = self._steps(program.c, explicit.RELAXATION)
        return explicit.Iteration(program, rows, basis, steps)

    def _splitting(self, stated: reading.AsSum) -> Splitting:
        """The spectra of constant operators are kept for a few shapes."""
        if not stated.is_constant or is_watched():
            return splitting_of(stated.pieces, False, probes=False)
        (zero,) = stated.pieces.zeros
        keywords = [
            v for v in vars(self.layer).values() if isinstance(v, str | int | float | tuple)
        ]
        key = zero.shape, zero.dtype, zero.device, torch.is_inference_mode_enabled(), str(keywords)
        problem = splitting_of(stated.pieces, False, self._spectra.get(key), probes=False)
        self._spectra = dict([*self._spectra.items(), (key, problem.bounds)][-_SHAPES_KEPT:])
        return problem

    def _by_kernels(self, given: dict[str, Any]) -> Tensor | None:
        input = given.get("input")
        is_suited = isinstance(self.layer, TVDenoise) and self.layer.backend != "torch"
        if not (is_suited and isinstance(input, Tensor) and input.is_cpu) or is_watched():
            return None
        learned = torch.stack([self.penalty, self.relaxation])
        return stencil.denoised(self.layer, given, learned, self.row_penalty[0])

    def _run(self, given: dict[str, Any], whole: bool) -> Any:
        """What the layer returns, or the `whole` `Solution`."""
        found: Any = None if whole else self._by_kernels(given)
        if found is not None:
            return found
        stated = self._read(given)
        if isinstance(stated, reading.AsProgram):
            with full_precision(stated.program.c.device):
                found = self._explicit(stated.program, given)
                return finishing.of_program(stated, found, self.layer, self.tol, whole)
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
