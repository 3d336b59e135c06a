"""Which kinks a solution lies on. They settle later than x does, so its solve goes on first."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import eps_of, norm, spread
from ..._methods.settings import Settings
from ..._methods.thresholds import WIDEST_KINK_MARGIN
from ..._solution import Solution
from ...terms import Proximable
from ..finishing import Finisher
from ..optimality import Optimality
from ..splitting import Splitting

# Times the forward `tol`. Each stage also doubles the iterations, and one is mostly enough.
_FINER = 1.0, 0.3, 0.1
_TOL_PER_BACKWARD_TOL, _FINEST_TOL = 0.01, 1e-12
_LEAST_PATIENCE = 400  # iterations for each of them, or twice those of the forward solve
_AHEAD = 1.5  # times the last move
_NARROWER = 0.1  # the rival's margin, so that it frees what only the margin has made active

# Goes on with a solve, on the problem in a wider dtype, after so many iterations, and unless it is
# overdue. The result has the subgradients of the terms with a prox as its dual.
Resume = Callable[[Splitting, Settings, Tensor, Callable[[int], bool]], Solution]


class ActiveSet(NamedTuple):
    """x, and for each term with a prox an argument of it that is on the right side of all kinks."""

    x: Tensor
    subgradients: Sequence[Tensor]
    arguments: Sequence[Tensor]
    steps: Sequence[Tensor]
    penalties: Sequence[Tensor]  # per problem, of the size of a subgradient over that of x


# An active set, and what it would be if the solve moved as far again; None if it is certain.
Guess = tuple[ActiveSet, ActiveSet | None]


def _on_flat_side(term: Proximable, v: Tensor, step: Tensor, size: Tensor, share: Tensor) -> Tensor:
    """The prox's argument v, moved onto the active side of any kink within `share` of `size`."""
    # Where x is zero, only the term has a scale.
    reach = norm(2 - term.prox(v + 1, step) + term.prox(v - 1, step), size.ndim)
    eps = eps_of(v)
    margin = torch.where(size == 0, eps**0.5 * reach, share.clamp(eps, WIDEST_KINK_MARGIN) * size)
    return v + term.torchpd_kink_side(v, step, spread(margin, v).expand_as(v))


class _Snapshot(NamedTuple):
    x: Tensor
    subgradients: Sequence[Tensor]
    error: Tensor  # relative to the variation of x

    @classmethod
    def of(cls, found: Solution, like: Tensor) -> _Snapshot:
        x, error, *subgradients = (t.to(like) for t in (found.x, found.residual, *found.dual))
        return cls(x, subgradients, error.nan_to_num(0.0, 0.0))


def _guess(
    test: Optimality, now: _Snapshot, before: _Snapshot, given: Sequence[Tensor] | None = None
) -> Guess:
    """The active set at the iterate `now`, and a rival that shows how certain it is.

    An entry's subgradient may drift so slowly that it reaches a kink long after x has settled, so
    the rival looks ahead. Those of groups wander at random, so for them it looks back.
    """
    problem, (penalties, length) = test.problem, test.natural_scales(now.x, now.subgradients)
    penalties = list(given or penalties)
    size = norm(now.x, length.ndim).fmin(length) / max(1, now.x.shape[length.ndim :].numel()) ** 0.5
    steps = [spread(1 / beta, p) for beta, p in zip(penalties, now.subgradients, strict=True)]
    arguments, rivals = [], []
    for index, (term, link, step) in enumerate(
        zip(problem.terms, problem.links, steps, strict=True)
    ):
        v, earlier = (link(one.x) + step * one.subgradients[index] for one in (now, before))
        rival, error = earlier, before.error
        if term.separable:
            rival, error = v.lerp(earlier, -_AHEAD), _NARROWER * now.error
        arguments.append(_on_flat_side(term, v, step, test.gains[index] * size, now.error))
        rivals.append(_on_flat_side(term, rival, step, test.gains[index] * size, error))
    guess = ActiveSet(now.x, now.subgradients, arguments, steps, penalties)
    return guess, guess._replace(arguments=rivals)


def ever_finer(
    found: Solution,
    resume: Resume,
    finisher: Finisher,
    settings: Settings,
    penalties: Sequence[Tensor] | None,
    problem: Splitting,
) -> Iterator[Guess]:
    """Guesses of the active set, each after continuing the solve `found` to a tighter tolerance.

    Without both tolerances there is one guess, from `found` itself, with the given `penalties`.
    """
    test, past = Optimality(problem, settings), found.iterations
    now = _Snapshot.of(found, problem.zero)
    if not (settings.tol and settings.backward_tol):
        now = now._replace(error=problem.batch())
        yield _guess(test, now, now, penalties and [beta.to(now.x) for beta in penalties])[0], None
        return
    tol = min(settings.tol, _TOL_PER_BACKWARD_TOL * settings.backward_tol)
    for share in _FINER:
        patience = min(max(2 * int(past.max()), _LEAST_PATIENCE), settings.backward_max_iter)
        finer = Settings(max(share * tol, _FINEST_TOL), patience, fused=settings.fused)
        if not finisher.exact:
            is_overdue = functools.partial(finisher.takes_over, past=int(past.max()))
            found = resume(problem, finer, past, is_overdue)
        if finisher.exact:
            now = _Snapshot.of(finisher.with_subgradients(), problem.zero)
            yield _guess(test, now, now)[0], None
            return
        before, now, past = now, _Snapshot.of(found, problem.zero), past + found.iterations
        yield _guess(test, now, before)
