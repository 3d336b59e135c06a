"""`Unrolled`: its arguments, what it learns and keeps, and the way from a call to a step."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._base import arguments
from .._base.host import is_watched, transformed, versions
from .._base.part import converted
from .._base.precision import full_precision
from .._denoise.layer import TVDenoise
from .._solution import Solution
from .._sums.splitting import Splitting, splitting_of
from . import reading, stencil
from .basis import Basis, DiagonalBasis, converted_basis, diagonalized, reduced
from .explicit import ExplicitProblem, explicit_steps
from .finishing import Ending
from .linearized import linearized_steps
from .reading import AsSum, Given
from .steps import limited

_LEARNED_TERMS = 8  # that have a penalty of their own; any further ones share the last
_WITHOUT_OPERATORS = {"input", "measured", "weight", "data_weight", "b", "shape"}  # arguments


def _checked_fixed(name: str, value: Any) -> Any:
    """Returns a copy of a fixed argument, none of whose tensors may require grad."""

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

    row_penalty: Tensor
    _matched: Any = None, None  # the `row_penalty` that the buffers last matched, and its version

    def __init__(
        self,
        layer: nn.Module,
        steps: int,
        *,
        fixed: Mapping[str, Any] | None = None,
        tol: float = 0,
    ) -> None:
        super().__init__()
        self._reader, self.layer = reading.reader_of(layer), layer
        if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
            raise TypeError(f"fixed must be a dict by name, got {arguments.describe(fixed)}")
        self.steps, self.tol = arguments.count("steps", steps), arguments.number("tol", tol)
        self._names, self._needed, count = reading.names_of(layer)
        for name in fixed:
            arguments.choice(f"each name in fixed, for {type(layer).__name__},", name, self._names)
        self._fixed = {k: _checked_fixed(k, v) for k, v in fixed.items() if v is not None}
        self._positional = [name for name in self._names[:count] if name not in fixed]
        device = next((v.device for v in self._fixed.values() if isinstance(v, Tensor)), None)
        self.penalty = nn.Parameter(torch.zeros(self.steps, device=device))
        self.relaxation = copy.deepcopy(self.penalty)
        self._prepare()
        rows = torch.zeros(sum(self._group_sizes), device=device)
        # An optimizer that changed it would make each call factorize again.
        self.row_penalty = nn.Buffer(rows) if self._bases else nn.Parameter(rows)
        self.torchpd_refresh()

    def extra_repr(self) -> str:
        return f"steps={self.steps}, fixed={list(self._fixed)}, tol={self.tol:g}"

    @torch.inference_mode(False)
    @torch.no_grad()
    def _prepare(self) -> None:
        """Finds the problem's basis, if `fixed` has all of its matrices, and its count of rows."""
        # Each basis comes with the arguments that a call may have to use it, and with its rows.
        self._bases: list[tuple[set[str], Basis, Tensor | None]] = []
        self._group_sizes = [1] * _LEARNED_TERMS  # into which `row_penalty` splits
        self._spectra: dict[str, Any] = {}
        try:
            trials = [
                (names | set(self._fixed), self._reader(self.layer, own | self._fixed))
                for own, names in reading.trials(self.layer, self._fixed, self.penalty.device)
            ]
        except (AttributeError, KeyError, TypeError, ValueError):
            return  # arguments are missing or wrong, which the call will say
        for names, stated in trials:
            problem = stated.problem
            if not isinstance(stated, AsSum):
                self._group_sizes = [max(size, 1) for size in problem.groups]
            if problem and names.issuperset(self._needed):
                rows = problem.bounded_rows()
                self._bases.append((names, self._basis(problem, True, rows), rows))

    def _basis(self, problem: ExplicitProblem, may_sync: bool, rows: Tensor | None) -> Basis:
        """Returns the problem's, in which each row knows its entry of `row_penalty`.

        A group of rows that has only one entry shares it, and further groups take the last one's.
        """
        sizes = self._group_sizes
        parts = torch.arange(sum(sizes), device=problem.c.device).split(sizes)
        own = [parts[min(i, len(parts) - 1)][:n].expand(n) for i, n in enumerate(problem.groups)]
        places = torch.cat([parts[0][:0], *own])
        return reduced(
            problem.on(rows).matrices(), places if rows is None else places[rows], may_sync
        )

    def _row_factors(self) -> Tensor:
        return limited(self.row_penalty).exp()

    @torch.inference_mode(False)
    @torch.no_grad()
    def torchpd_refresh(self) -> None:
        """Brings the buffers up to date with `row_penalty`."""
        self._refreshed_at = (now := self.row_penalty).clone()
        self._matched = now, versions([now])
        for index, (_, basis, _) in enumerate(self._bases):
            for name, value in diagonalized(basis, self._row_factors())._asdict().items():
                self.register_buffer(f"basis{index}_{name}", value, persistent=False)

    def _is_stale(self) -> bool:
        """Says whether the buffers may be out of date, as under `functional_call`."""
        now, (last, version) = self.row_penalty, self._matched
        if now.requires_grad or torch.compiler.is_compiling():
            return now.requires_grad
        is_same = now is last and versions([now]) == version
        if is_watched():
            return transformed() and not is_same
        # On a device, comparing has to wait, so there a write to `.data` goes unnoticed.
        if (now.is_cpu or not is_same) and not now.equal(self._refreshed_at):
            return True
        self._matched = now, versions([now])
        return False

    def _load_from_state_dict(self, *args: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*args, **keywords)
        self.torchpd_refresh()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Unrolled:
        """Works out the buffers again, since `.half()` and `.double()` cannot convert them."""
        super()._apply(fn, recurse)
        self._fixed = {name: converted(value, fn) for name, value in self._fixed.items()}
        self._prepare()
        self.torchpd_refresh()
        return self

    def torchpd_arguments(self, *values: Any, **named: Any) -> Given:
        """Returns those of the layer's call, the fixed ones included, by name and in its order."""
        own = dict(zip(self._positional, values, strict=False)) | named
        given = {name: value for name, value in own.items() if value is not None} | self._fixed
        if (
            len(own) < len(values) + len(named)  # too many by position, or one of them twice
            or any(name in self._fixed or name not in self._names for name in own)
            or any(name not in given for name in self._needed)
        ):
            raise TypeError(
                f"{list(self._fixed)} are fixed, and of the others {self._positional} may come by "
                f"position; the layer takes {self._names} and needs {self._needed}; "
                f"got {len(values)} by position and {list(named)}"
            )
        return {name: given[name] for name in self._names if name in given}

    def torchpd_student(self) -> tuple[Unrolled, dict[str, Tensor]]:
        """Returns a copy without `tol`, and its own copies of what is learned, to be trained."""
        student, names = copy.copy(self), ("penalty", "relaxation", "row_penalty")
        learned = {name: getattr(self, name).detach().clone().requires_grad_() for name in names}
        vars(student).update(learned, tol=0)
        return student, learned

    def _with_basis(self, problem: ExplicitProblem, given: Given) -> Any:
        """Returns the problem and its basis: that of the buffers if it serves this call."""
        for index, (names, basis, rows) in enumerate(self._bases):
            if all(name in names for name in given):
                arguments.common_device({"the call's data": problem.c, "this module": basis.W})
                parts: Any = [getattr(self, f"basis{index}_{n}") for n in DiagonalBasis._fields]
                if self._is_stale():
                    parts = diagonalized(basis, self._row_factors())
                return problem.on(rows), converted_basis(parts, problem.c.dtype)
        return problem, diagonalized(self._basis(problem, False, None), self._row_factors())

    def _splitting(self, stated: AsSum, given: Given) -> Splitting:
        """Returns the problem of the linearized steps. Fixed operators keep their last spectra."""
        is_fixed = all(name in self._fixed or name in _WITHOUT_OPERATORS for name in given)
        if not is_fixed or stated.has_weighted_operator or is_watched():
            return splitting_of(stated.pieces, False, probes=False)
        (zero,) = stated.pieces.zeros
        keywords = [
            v for v in vars(self.layer).values() if isinstance(v, str | int | float | tuple)
        ]
        key = str([zero.shape, zero.dtype, zero.device, zero.is_inference(), keywords])
        problem = splitting_of(stated.pieces, False, self._spectra.get(key), probes=False)
        self._spectra = {key: problem.bounds}
        return problem

    def _run(self, given: Given, whole: bool) -> Any:
        """Returns what the layer's call does, or the `whole` `Solution`."""
        learned = torch.stack([self.penalty, self.relaxation])
        if isinstance(self.layer, TVDenoise) and not whole:
            x = stencil.denoised(self.layer, given, learned, self.row_penalty)
            if x is not None:
                return x
        stated = self._reader(self.layer, given)
        ending, is_sum = Ending(self.layer, self.tol, self.steps, whole), isinstance(stated, AsSum)
        learned = learned.to(stated.pieces.zeros[0] if is_sum else stated.problem.c)
        with full_precision(learned.device):
            if problem := stated.problem:
                problem, basis = self._with_basis(problem, given)
                steps = explicit_steps(problem, basis, learned)
            else:
                splitting, factors = self._splitting(stated, given), self._row_factors().to(learned)
                steps = linearized_steps(stated.pieces, splitting, learned, factors)
            if is_sum:
                return ending.of_sum(stated, steps, given)
            return ending.of_program(stated, steps)

    def forward(self, *values: Any, **named: Any) -> Any:
        """What the layer returns, after the steps."""
        found = self._run(self.torchpd_arguments(*values, **named), self.tol > 0)
        return found.x if self.tol else found

    def solve(self, *values: Any, **named: Any) -> Solution:
        """With the duals, and each problem's relative KKT residual."""
        return self._run(self.torchpd_arguments(*values, **named), True)
