"""What a solver is, to the code that makes it a differentiable, traceable op."""

from __future__ import annotations

import abc
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from .._methods.settings import Settings
from .._solution import Callback, Solution
from .objective import Values

Problem = TypeVar("Problem", bound=NamedTuple)
Named = Mapping[str, Any]


class Pair(NamedTuple):
    """Something for x and something for the dual: a start, or incoming gradients."""

    x: Tensor | None
    dual: Tensor | None


COLD = Pair(None, None)  # the start of a solve that is given none


class Solver(abc.ABC, Generic[Problem]):
    """Works on plain tensors that all have the same number of batch dimensions.

    Attributes:
        name: Of the op.
        layer: The name that messages use.
        problem: A named tuple that states one: first the differentiable tensors, then the rest.
        saved: Names of the tensors that `solve` may keep for `gradient`, in the widest float.
        multiplies: Whether it takes matrix products, which are then in the widest float too.
        capturable: Whether it never reads the device, so that a CUDA graph can hold it.
    """

    name: str
    layer: str
    problem: type[Problem]
    saved: tuple[str, ...] = ()
    dual_is_differentiable = True
    multiplies = True
    capturable = False

    @abc.abstractmethod
    def solve(
        self, problem: Problem, start: Pair, settings: Settings, callback: Callback | None
    ) -> tuple[Solution, Named]:
        """Solve and report failures. Autograd may record this when `settings.unrolled`.

        What it keeps beyond `saved` is a hint, which reaches `gradient` only in an eager call.
        """

    @abc.abstractmethod
    def shapes(self, problem: Problem, settings: Settings) -> Mapping[str, Sequence[int]]:
        """The shapes of "status", "x", "dual" and all that is `saved`."""

    @abc.abstractmethod
    def gradient(
        self,
        problem: Problem,
        solution: Solution,
        saved: Named,
        grads: Pair,
        needs: Collection[str],
        settings: Settings,
    ) -> Named:
        """The implicit gradient of the tensors that `needs` names. `grads.x` is always there."""

    @abc.abstractmethod
    def attached(
        self, problem: Problem, solution: Solution, saved: Named, settings: Settings
    ) -> Sequence[Tensor]:
        """x and the dual as functions of the problem, by the rule of `_methods/implicit.py`."""

    @abc.abstractmethod
    def objective(self, problem: Problem, x: Tensor) -> Tensor:
        """Each problem's objective at x."""

    def lagrangian(self, problem: Problem, x: Tensor, dual: Tensor) -> Tensor:
        """A function whose gradient by the data is the optimal value's, at a solution."""
        return self.objective(problem, x)

    def values(self, problem: Problem, x: Tensor, dual: Tensor, solves: bool) -> Values:
        """The objective at x, with the Lagrangian if x `solves` the problem."""
        x, dual = x.to(problem[0].dtype), dual.to(problem[0].dtype)
        lagrangian = self.lagrangian(problem, x.detach(), dual.detach()) if solves else None
        return Values(self.objective(problem, x), lagrangian)
