"""A reconstruction by the proximal method: its start, its precision, and its way back."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import dot, positive_or, select, spread
from .._base.host import any_true, widest_float
from .._methods.loop import iterate
from .._methods.settings import Settings
from .._solution import Callback, Solution, Status, report
from .._sums.optimality import Confirmation
from .._torch.frozen_schedule import explain_missing_gradient
from .._torch.layer import poison
from .._torch.part_checks import adjoint_fault
from .._torch.solver import Pair
from .._torch.transforms import detached
from .as_sum import as_sum
from .gradient import attach_gradient, finisher_for
from .inverse import Inverse, Rows, Tensors, inverse_of, stacked, warn_if_constants_are_hidden
from .objective import valued
from .optimality import ImagePoint, ResidualScales
from .proximal import STIFFEST, Proximal, first_state, squared_gain
from .statement import Start, Statement

_NEGATIVE_COUNTS = 'measured has negative entries, but loss="poisson" needs counts; clamp them at 0'
_UNAIDED_FORCE = (
    0.01  # of the data term's first gradient, standing for that of TV where it has no weight
)
_LEAST_PAST = 200  # iterations that a warm start is taken to stand for
_SAFE_SIZES = 1e-9, 1e9  # whose squares and their sums float32 holds with room to spare


def _check_schedule(settings: Settings) -> None:
    """Refuse a schedule with parameters, of which the proximal method has no use."""
    members = () if settings.schedule is None else settings.schedule.torchpd_members()
    for name, value in members:
        if value is not None and name not in ("restart", "_code"):
            raise ValueError(
                f"{name} of the schedule must be left out with the proximal method, which takes "
                "its steps from the operator"
            )


def _origin(
    stated: Statement, problem: Inverse, warm_start: Start
) -> tuple[ImagePoint, ResidualScales]:
    """The first point and the scales of the residuals. Without a warm start, x is the best
    constant.
    """
    K, loss, ball = problem.K, problem.loss, problem.ball
    response = K(ones := K.of_image(torch.ones_like(K.zero)).to(loss.measured.dtype))
    gain, energy = squared_gain(problem, ones), dot(response, problem.weighted(response), 1)
    seen = energy > torch.finfo(K.dtype).eps * gain * K.pixels  # or else it is only rounding
    fit = dot(problem.weighted(response), loss.measured, 1) / torch.where(seen, energy, math.inf)
    x = problem.confine(fit[:, None] * ones)
    misfit, flow = K(x) - loss.measured, x.new_zeros(len(x), K.pixels * K.geometry.ndim)
    with torch.no_grad():
        penalty = loss.natural_penalty(misfit, problem.data_weight)
        force = penalty * (gain * dot(misfit, problem.weighted(misfit), 1)).sqrt()
    slope, (given, dual) = torch.zeros_like(misfit), stated.start(warm_start)
    if given is not None:
        x = problem.confine(K.of_image(given).to(x.dtype))
        misfit = K(x) - loss.measured
        slope = loss.slope(misfit, slope, spread(STIFFEST * penalty, slope))
        slope = slope if stated.slope is None else K.of_measured(stated.slope).to(slope)
    if dual is not None:
        field = K.geometry.without_dead_edges(K.of_field(-dual).to(x.dtype).view(problem.fields))
        flow = ball.project(ball.flow_of(field), 1.0).reshape(flow.shape)
    scales = ResidualScales(penalty, _UNAIDED_FORCE * force)
    return ImagePoint(x.contiguous(), misfit, flow, slope, penalty, gain), scales


def _overflows(origin: ImagePoint) -> bool:
    """Whether squares may leave the range of float32."""
    size = origin.x.abs().amax(-1) + origin.misfit.abs().amax((1, 2)) / origin.gain.sqrt()
    sizes = torch.stack([size, origin.penalty * origin.gain * size])
    return any_true(((sizes < _SAFE_SIZES[0]) | (sizes > _SAFE_SIZES[1])).any(0) & (size > 0))


def _broken(stated: Statement, K: Rows, tensors: Tensors, tol: float) -> Tensor:
    """The problems whose data is not finite. Other bad data raises, or with `tol=0` counts too."""
    faults = stated.faults()
    if stated.given.loss == "poisson":
        faults.append(((tensors.measured < 0) & (tensors.data_weight != 0), _NEGATIVE_COUNTS))
    if not stated.K.torchpd_is_built_in():
        faults.append(adjoint_fault("operator", K, K.of_image(stated.zero), 1))
    parts = [t.detach().reshape(K.count, -1).sum(-1) for t in tensors if t is not None]
    broken = ~torch.stack(parts).isfinite().all(0)
    if not tol:  # raising would need the host
        return broken | torch.stack([mask.any() for mask, _ in faults]).any()
    arguments.refuse_faults(faults)
    return broken


def _method(stated: Statement, settings: Settings, warm_start: Start, recorded: bool) -> Proximal:
    """The proximal method at its start, in float64 if squares would leave the range of float32."""
    K = Rows(stated)
    tensors, signals = stacked(stated, K)
    broken = _broken(stated, K, tensors, settings.tol)
    with torch.set_grad_enabled(recorded):
        own = tensors._replace(measured=poison(broken, tensors.measured))
        own = own if recorded else detached(own)
        problem = inverse_of(stated, K, own, signals)
        origin, scales = _origin(stated, problem, warm_start)
        wide = widest_float(origin.x.device)
        if settings.tol and K.dtype != wide and _overflows(origin):
            problem = problem.widened(wide)
            origin, scales = _origin(stated, problem, warm_start)
        method = Proximal(problem, first_state(origin), scales, settings, recorded)
    method.past = 0 if warm_start is None else _LEAST_PAST
    return method


def solve_proximally(
    stated: Statement,
    settings: Settings,
    warm_start: Start,
    callback: Callback | None,
) -> Solution:
    """Solve for `TVReconstruct`, and report failures."""
    _check_schedule(settings)
    if not stated.zero.numel():
        x = stated.zero + (stated.measured.real.sum() + stated.weight.sum()) * 0
        return valued(stated, stated.presented(stated.zeros()._replace(x=x)), False)
    found = _with_slope(stated, settings, warm_start, callback)[0]
    report(stated.layer, found.status, found.residual, settings.tol, settings.on_failure)
    return found


def reconstructed(stated: Statement, start: Pair, settings: Settings) -> tuple[Solution, Tensor]:
    """Solve a real problem for another layer, which reports failures. Also the loss's slope."""
    found, slope = _with_slope(stated, settings, None if start.x is None else start, None)
    return found, slope.reshape(stated.response.shape).to(found.x.dtype)


def _with_slope(
    stated: Statement, settings: Settings, warm_start: Start, callback: Callback | None
) -> tuple[Solution, Tensor]:
    """The solution with its gradient and objective, and the slope of the loss there."""
    recorded = settings.unrolled and torch.is_grad_enabled()
    method = _method(stated, settings, warm_start, recorded)
    warn_if_constants_are_hidden(stated, settings)
    problem, K = method.problem, method.problem.K

    def present(found: Solution) -> Solution:
        x, dual = (poison(found.status == int(Status.NOT_FINITE), t) for t in found[:2])
        dual = K.field(problem.ball.dual_of(dual.view(problem.fields)))
        per_problem = (t.reshape(K.batch) for t in (*found[2:4], found.residual.to(K.dtype)))
        return stated.presented(Solution(K.image(x), dual, *per_problem))

    if settings.may_reroute:
        pieces = as_sum(stated) if method.first.x.dtype == K.dtype else as_sum(stated).widened()
        method.test = Confirmation(pieces, settings, method.past)
    finisher = finisher_for(stated, settings)
    method.is_overdue = None if callback else finisher.takes_over
    with torch.set_grad_enabled(recorded):
        shown = callback and (lambda step: callback(present(step)))
        solution = iterate(method, method.first.penalty, shown)
    slope = method.last.slope.detach()
    if exact := finisher.exact:
        pairs = zip((*exact.x, *exact.dual), (solution.x, slope, solution.dual), strict=False)
        x, of_fit, dual = (part.reshape_as(own).to(own) for part, own in pairs)
        weights = positive_or(problem.weighted(torch.ones_like(slope)), math.inf)
        slope = select(solution.converged, slope, -of_fit / weights)
        solution = finisher.merged(solution, problem.confine(x), dual)
    if torch.is_grad_enabled() and not settings.unrolled:
        x = attach_gradient(stated, method, solution, finisher)
        solution = solution._replace(x=explain_missing_gradient(x, settings.factors))
    return valued(stated, present(solution), not settings.unrolled, slope), slope


def with_checked_gradient(stated: Statement, settings: Settings, solution: Solution) -> Solution:
    """Another method's solution, with the implicit gradient and the warnings of this one."""
    if not (torch.is_grad_enabled() and stated.zero.numel()):
        return solution
    plain = settings._replace(schedule=None, factors=None)
    method = _method(stated, plain, solution, recorded=False)
    method.assess(method.start(), 0)
    K = method.problem.K
    rows = Solution(K.of_image(solution.x), solution.dual, *(t.flatten() for t in solution[2:]))
    rows = rows._replace(iterations=0 * rows.iterations)  # they say nothing of this method's pace
    x = explain_missing_gradient(
        attach_gradient(stated, method, rows, finisher_for(stated, plain)), settings.factors
    )
    return stated.presented(solution._replace(x=K.image(x)))
