"""The test for SOLVED on a sum of terms, whichever method made the point.

It asks that the forces on x balance, that each subgradient belongs to its term's argument, and
that x has come to rest. The last matters where the objective is nearly flat, since the first two
are then small far from the solution. All three are relative to the variation of x, so that neither
its units, nor an offset, nor an outlier can hide an error.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.batch import eps_of, flatten, largest, median, norm, positive_or, ratio, spread
from .._base.host import any_true
from .._base.rounding import STEP_ULPS, SUM_ULPS
from .._methods.loop import Method, State, Verdict
from .._methods.settings import Settings
from .._methods.thresholds import CONCLUSIVE_RESIDUAL, FIRST_CERTIFICATE, VANISHING_SHARE
from .._methods.trail import Trail
from ..terms import Proximable
from ..terms._penalties import Weighted
from .pieces import Pieces
from .splitting import Splitting, splitting_of

DUAL_SLACK, DRIFT_SLACK = 30.0, 6.0  # times `tol` that the dual residual and the drift may be
_OWN_DRIFT_SLACK = 2.0  # the same in a `Confirmation`, whose methods may creep for longer
_SPREADS, _MOVES = 4.0, 5.0  # with these, a noisy photo's detail is about its norm
_WIDEST_RANGE = 3.0  # of x, over its detail
_MOST_HIDDEN = 4.0  # times its detail that x may be, in float32 and where the iterates are fixed
_NATURAL_STIFFNESS = 10.0  # β‖A‖² over force per length; Algorithm 2 hovers around that on photos
_INFEASIBLE_POWER = 0.4  # INFEASIBLE means that no x within eps to minus this times ‖x‖ is feasible

PointOfSum = Callable[[], tuple[Tensor, Sequence[Tensor]]]  # gives x and the subgradients


class Candidate(NamedTuple):
    """A point to be judged. All but x have one entry for each term with a prox."""

    x: Tensor
    arguments: Sequence[Tensor]  # Aᵢx + offsetᵢ
    points: Sequence[Tensor]  # near the arguments, and where the subgradients hold exactly
    subgradients: Sequence[Tensor]
    penalties: Sequence[Tensor]  # per problem: the inverse step of the prox that gave the points


def candidate_of(
    terms: Sequence[Proximable],
    x: Tensor,
    arguments: Sequence[Tensor],
    multipliers: Sequence[Tensor],
    penalties: Sequence[Tensor],
) -> Candidate:
    """The multipliers are rough subgradients over the penalties. One prox makes them exact."""
    points, subgradients = [], []
    for term, a, u, beta in zip(terms, arguments, multipliers, penalties, strict=True):
        v, weight = a + u, spread(beta, a)
        remainder = term.torchpd_remainder(1 / weight)(v)
        points.append(v - remainder)
        subgradients.append(weight * remainder)
    return Candidate(x, arguments, points, subgradients, penalties)


class Errors(NamedTuple):
    """Relative errors per problem."""

    residual: Tensor  # the worst of them, as `tol` bounds it
    kkt: Tensor  # the same without the drift
    primal: Tensor  # of each argument from its point, along a first dimension
    dual: Tensor
    force: Tensor  # the norm of the largest force on x
    imbalance: Tensor  # the sum of the forces, of which `dual` is the relative norm
    drift: Tensor  # the error of x that its recent moves suggest
    length: Tensor  # the norm that they are relative to
    size: Tensor  # the norm of x, or what stands in for it where x vanishes
    needs_digits: Tensor  # whether the dtype is too narrow to tell


def norms(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """Each part's norm per problem, along a new first dimension. `like` has the batch's shape."""
    return torch.stack([norm(part, like.ndim) for part in parts]) if parts else like[None][:0]


def _bulk(x: Tensor, batch_ndim: int) -> Tensor:
    """Like the norm, but one entry must be n² times the n others to sway it.

    That is little where n is small, so the largest entries count as the third largest.
    """
    roots = flatten(x, batch_ndim).abs().sqrt()
    third = roots.topk(min(3, roots.shape[-1])).values[..., -1:]
    return roots.minimum(third).mean(-1).square() * roots.shape[-1] ** 0.5


class Optimality:
    """Judges the iterates of one solve, in their order.

    Args:
        past: The iterations that led to its start.
        is_adjoint: Whether x is a gradient.

    Attributes:
        gains: ‖Aᵢ‖ of the terms with a prox, along a first dimension.
        curvature: A bound for the smooth terms, per problem.
    """

    def __init__(
        self,
        problem: Splitting,
        settings: Settings,
        past: Tensor | int = 0,
        is_adjoint: bool = False,
    ) -> None:
        self.problem, self.settings, self.is_adjoint = problem, settings, is_adjoint
        self.past = past
        count, batch = len(problem.links), problem.batch()
        squared = positive_or(torch.stack([batch + s for s in problem.bounds.squared_norms]), 1.0)
        self.squared_gains, self.gains = squared[:count], squared[:count].sqrt()
        curvatures = map(torch.mul, problem.curvatures, squared[count:])
        self.curvature = sum(curvatures, batch).detach()
        if settings.converges:  # fixed iterates take no notice of distances that have a prox
            self.curvature = sum(
                map(torch.mul, self.squared_gains, problem.split_curvatures), self.curvature
            )
        self.trail = Trail(problem.batch_ndim)
        self.visited: tuple[int, Tensor | None] = 0, None

    @torch.no_grad()
    def errors(self, candidate: Candidate, done: int, watched: Tensor | None = None) -> Errors:
        """The errors of a point after `done` iterations, which is remembered for later drifts.

        `watched` stands in for x in its variation and drift: a part of it, or a more precise copy.
        """
        (x, arguments, points, subgradients, penalties), problem = candidate, self.problem
        count, eps, curvature = problem.batch_ndim, eps_of(x), self.curvature
        watched = x if watched is None else watched
        gradient, size = problem.gradient(x), norm(x, count)
        reactions = [A.adjoint(p) for (A, _), p in zip(problem.links, subgradients, strict=True)]
        force = norms([gradient, *reactions], size).amax(0)
        # Where x vanishes, the forces that hold it there give its scale.
        stiffness = sum(map(torch.mul, penalties, self.squared_gains), curvature)
        length = size = size.maximum(VANISHING_SHARE * ratio(force, stiffness))
        detail = self._detail(watched, ratio(force, positive_or(curvature, stiffness)))
        hidden, widest_range = size / (_MOST_HIDDEN * detail), math.inf + size
        if self.settings.converges:
            # The few entries of a sparse x are no outliers, though they count for little detail.
            density = flatten(x != 0, count).to(x.dtype).mean(-1)
            length, widest_range = size.minimum(detail), _WIDEST_RANGE * detail / density.square()
        imbalance = sum(reactions, gradient)
        dual = ratio(norm(imbalance, count), force.maximum(curvature * length))
        primal = ratio(norms(list(map(torch.sub, arguments, points)), size), self.gains * length)
        drift = self._drift(watched, done, length, widest_range)
        kkt = torch.cat([primal, dual[None] / DUAL_SLACK]).amax(0)
        is_exact = kkt.maximum(dual) <= eps
        # Under a blur an adjoint creeps on long after it is right to 1%. More slack costs accuracy.
        slack = DRIFT_SLACK * (1 + self.is_adjoint)
        residual = torch.where(is_exact, kkt, kkt.maximum(drift / slack))
        if not self.settings.converges:  # trained iterates stay, and only their end is delayed
            residual = residual * hidden.nan_to_num(1.0).clamp(min=1)
        extreme = self._squares_fail(size, largest(x.abs() + gradient.abs(), count))
        residual = residual.masked_fill(extreme, 1.0)
        return Errors(
            residual,
            kkt,
            primal,
            dual,
            force,
            imbalance,
            drift,
            length,
            size,
            extreme | (hidden > 1),
        )

    @torch.no_grad()
    def natural_scales(
        self, x: Tensor, subgradients: Sequence[Tensor]
    ) -> tuple[list[Tensor], Tensor]:
        """For a point that no penalties came with: penalties that suit it, and the length of x."""
        count, curvature = self.problem.batch_ndim, self.curvature
        sizes, size = norms(subgradients, curvature), norm(x, count)
        force = torch.cat([self.gains * sizes, norm(self.problem.gradient(x), count)[None]]).amax(0)
        move = positive_or(force / curvature, 0.0)
        length = size.maximum(VANISHING_SHARE * move).minimum(self._detail(x, move))
        stiffness = positive_or(_NATURAL_STIFFNESS * force / length, positive_or(curvature, 1.0))
        own = (_NATURAL_STIFFNESS * self.gains * sizes / length).fmax(
            stiffness / _NATURAL_STIFFNESS**3
        )
        return list(positive_or(own, stiffness) / self.squared_gains), length

    @staticmethod
    def _squares_fail(size: Tensor, entry: Tensor) -> Tensor:
        """Where norms are useless, since their squares overflow or vanish though the entries do
        not.
        """
        limits = torch.finfo(size.dtype)
        beyond = (size < limits.tiny**0.5 / limits.eps) | (size > limits.eps * limits.max**0.6)
        return beyond & (entry > 0) & (entry < math.inf)

    def _detail(self, x: Tensor, move: Tensor) -> Tensor:
        """A norm of x that ignores offsets and outliers; infinite if only rounding is left.

        `move` is how far the forces would take x, which is all that a flat x has.
        """
        if not (self.settings.tol and x.numel()):
            return torch.full_like(move, math.inf)
        count, rounding = self.problem.batch_ndim, SUM_ULPS * eps_of(x)
        detail = (_SPREADS * _bulk(x - median(x), count)).maximum(_MOVES * move)
        if self.is_adjoint:  # a gradient may well be constant, or a single spike
            return detail.maximum(rounding / self.settings.tol * norm(x, count))
        return detail.where(detail > rounding * _bulk(x, count), math.inf)

    def _drift(self, x: Tensor, done: int, length: Tensor, widest_range: Tensor) -> Tensor:
        """The relative error of x that its moves since the earlier checks suggest."""
        self.trail.visit(done, x, length, widest_range)
        (then, there), self.visited = self.visited, (done, x)
        if there is None or done <= then:
            return self.trail.recent_move
        # An error that falls like 1 / k² is k / 2 times the pace. Over a longer past, turns cancel.
        drift = self.trail.recent_move.fmin(self.trail.share(x - there) * done / 2 / (done - then))
        if self.settings.converges:  # rounding moves x to and fro
            rounding = STEP_ULPS * eps_of(x) * self.trail.share(x)
            drift = drift.where(self.trail.recent_move > rounding, 0)
        return drift * (1 + self.past / done)

    @torch.no_grad()
    def is_infeasible(self, candidate: Candidate, errors: Errors) -> Tensor | None:
        """Where any feasible x would be implausibly far away; None if all terms are finite
        everywhere.

        Such an x is at least as far as the squared distance to the terms' domains over its
        gradient.
        """
        problem, count = self.problem, self.problem.batch_ndim
        if all(isinstance(g, Weighted) and g.torchpd_is_built_in() for g in problem.terms):
            return None  # these are finite everywhere
        squared, slope = problem.batch(), problem.zero
        each = problem.links, problem.terms, candidate.arguments, candidate.penalties
        for link, term, argument, beta in zip(*each, strict=True):
            outside = term.torchpd_remainder(spread(torch.zeros_like(beta), argument))(argument)
            squared = squared + beta * norm(outside, count).square()
            slope = slope + spread(beta, slope) * link.operator.adjoint(outside)
        least = eps_of(squared) ** _INFEASIBLE_POWER
        stuck = errors.primal.amax(0) > max(self.settings.tol, least)
        return stuck & (least * squared > errors.size * norm(slope, count))


class Confirmation(Optimality):
    """The same test for a method that iterates on another form of the sum.

    Such a method steers by a residual of its own, and the test is made only where that meets `tol`.
    """

    @torch.no_grad()
    def __init__(
        self,
        stated: Pieces,
        settings: Settings,
        past: Tensor | int = 0,
        problem: Splitting | None = None,
    ) -> None:
        """`problem` is the splitting of `stated`, if that is at hand."""
        self.stated = stated
        super().__init__(problem or splitting_of(stated, False, probes=False), settings, past)

    @torch.no_grad()
    def candidate_at(self, x: Tensor, subgradients: Sequence[Tensor]) -> Candidate:
        """The point of x and rough subgradients, which one prox per term makes exact."""
        natural, problem = self.natural_scales(x, subgradients)[0], self.problem
        # Where the forces vanish, a softer prox would turn their rounding into a long move.
        penalties = list(map(torch.fmax, natural, self.curvature / self.squared_gains))
        multipliers = [p / spread(beta, p) for p, beta in zip(subgradients, penalties, strict=True)]
        arguments = [link(x) for link in problem.links]
        return candidate_of(problem.terms, x, arguments, multipliers, penalties)

    @torch.no_grad()
    def residual(
        self, own: Tensor, live: Tensor, watched: Tensor, point: PointOfSum, done: int
    ) -> Tensor:
        """The method's `own` residual, raised where the test finds more than rounding.

        A start has no drift yet, and passes without one. Where norms overflow, `own` stands.
        """
        if not any_true(is_due := (own <= self.settings.tol) & live):
            self.visited = done, watched
            self.trail.mark(done, watched)
            return own
        errors = self.errors(self.candidate_at(*point()), done, watched)
        # Rounding in x itself, and in the step from x that the forces would take.
        ulps = SUM_ULPS * eps_of(errors.size) / errors.length
        of_x, of_step = ulps * errors.size, ulps * positive_or(errors.force / self.curvature, 0.0)
        drift = errors.drift.where((own > CONCLUSIVE_RESIDUAL) & (done > 0), 0) / _OWN_DRIFT_SLACK
        return own.fmax((errors.kkt - of_x).fmax(drift) - of_step).where(is_due, own)


class Judged(Method[State]):
    """A method for a sum, which this test stops. Its answer is a `Candidate`.

    Attributes:
        may_widen: Whether to give up as soon as a problem needs a wider dtype.
    """

    adapts, may_widen = True, False
    # Of the last check:
    candidate: Candidate | None = None
    errors: Errors

    def __init__(
        self,
        problem: Splitting,
        x: Tensor,
        subgradients: Sequence[Tensor | None],
        settings: Settings,
        penalties: Sequence[Tensor] | None = None,
        *,
        past: Tensor | int = 0,
        is_adjoint: bool = False,
    ) -> None:
        """It starts from x, and from the subgradients and penalties that are known.

        The keywords are those of `Optimality`.
        """
        super().__init__(settings)
        self.problem, self.test = problem, Optimality(problem, settings, past, is_adjoint)
        self.origin, self.subgradients = x, subgradients
        self.curvature = positive_or(self.test.curvature, 1.0)
        self._prepare(penalties)

    @abc.abstractmethod
    def _prepare(self, penalties: Sequence[Tensor] | None) -> None:
        """Work out the first step sizes."""

    @abc.abstractmethod
    def read(self, state: State) -> Candidate:
        """The point to be judged, from the method's state."""

    def answer(self, state: State) -> tuple[object, Tensor]:
        return self.read(state), self.problem.zero

    @torch.no_grad()
    def assess(self, state: State, done: int) -> tuple[State, Verdict]:
        self.candidate = self.read(state)
        self.errors = self.test.errors(self.candidate, done)
        certifies = self.settings.tol and not self.test.is_adjoint and done >= FIRST_CERTIFICATE
        infeasible = self.test.is_infeasible(self.candidate, self.errors) if certifies else None
        return state, Verdict(self.errors.residual, infeasible)

    def has_given_up(self, state: State) -> Tensor | None:
        return self.errors.needs_digits.any() if self.may_widen else None
