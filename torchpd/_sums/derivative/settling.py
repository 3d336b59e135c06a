"""Responses of the linearized problem that can be trusted.

A response jumps whenever an entry reaches or leaves a kink. So it counts as known only if a rival
guess of the active set gives the same, and until then ever better guesses are tried.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._base.batch import norm, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..._methods.thresholds import VANISHING_SHARE
from ..splitting import Splitting
from .active_set import ActiveSet, Guess
from .linear import Linearized, Load, Response
from .tangent import TermTangent

RESPONSE_ERROR = (
    0.03  # by which the rival's response may differ; the error was mostly a third of that
)
_STRICTER = 0.3  # where an operator is learned, whose gradient magnifies the response's errors
_RIVAL_TOL = 4.0  # times `backward_tol`


class Settler:
    """Solves the linearized problem on ever better guesses of the active set, until two agree.

    `is_learned` says of each term with kinks whether its operator or offset is.
    """

    def __init__(
        self,
        problem: Splitting,
        guesses: Iterator[Guess],
        settings: Settings,
        is_learned: Sequence[bool],
    ) -> None:
        self.problem, self.settings, self.is_learned = problem, settings, is_learned
        self.strictness = _STRICTER if any(is_learned) else 1.0
        (self._guesses,) = itertools.tee(guesses, 1)  # its copies replay what was worked out
        self._chosen: ActiveSet | None = None

    def active_set(self) -> ActiveSet:
        """The active set of the last response. Forward mode asks before any, and gets the best."""
        if self._chosen is None:
            with torch.no_grad():
                self._chosen, _ = list(copy.copy(self._guesses))[-1]
        return self._chosen

    def linearized(self, at: ActiveSet, looser: float = 1.0) -> Linearized:
        tangents = list(map(TermTangent, self.problem.terms, at.arguments, at.steps))
        settings = self.settings._replace(tol=looser * self.strictness * self.settings.tol)
        return Linearized(self.problem, at.x, tangents, at.penalties, settings)

    def response(self, load: Load, asked: Tensor) -> tuple[Response, Tensor]:
        """The response to the load, and the problems whose active set is still in doubt."""
        found, unsettled = None, asked
        for guess, rival in copy.copy(self._guesses):
            self._chosen = guess if found is None else select(unsettled, guess, self._chosen)
            response = self.linearized(self.active_set()).response(load, unsettled, found)
            found = response if found is None else select(unsettled, response, found)
            if rival is None:
                return found, torch.zeros_like(asked)
            unsettled = unsettled & (found.residual <= self.settings.tol) & ~found.is_unbalanced
            other = self.linearized(rival, _RIVAL_TOL).response(load, unsettled, found)
            unsettled = unsettled & self._differ(found, other, load, rival.penalties)
            if not any_true(unsettled):
                break
        assert found is not None
        return found, unsettled

    def _differ(
        self, found: Response, other: Response, load: Load, penalties: Sequence[Tensor]
    ) -> Tensor:
        """Where two responses differ in x, or in the subgradient of a term that is learned."""
        count, gains = self.problem.batch_ndim, self.problem.bounds.squared_norms
        stiffness = sum(map(torch.mul, [*penalties, *self.problem.curvatures], gains))
        least = VANISHING_SHARE * norm(load.force, count)
        floors = [least / gain.sqrt() for gain in gains]
        of_terms = zip(found.subgradients, other.subgradients, floors, strict=False)
        each = (found.x, other.x, least / stiffness), *itertools.compress(of_terms, self.is_learned)
        errors = [norm(a - b, count) / norm(a, count).maximum(floor) for a, b, floor in each]
        return torch.stack(errors).amax(0) > RESPONSE_ERROR * self.strictness
