"""The implicit derivative, by the same iteration with each prox replaced by its Jacobian.

The unknowns are x and the subgradients pᵢ. With aᵢ the argument of gᵢ, the residuals are
∇h(x) + Σ Aᵢᵀpᵢ and aᵢ − proxᵢ(aᵢ + pᵢ / βᵢ).
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.batch import flatten, largest, norm, positive_or, power_of_two, select, spread
from ..._base.krylov import LinearMap
from ..._methods.guards import has_solution, report_backward, screen
from ..._methods.implicit import FirstOrder, Tensors, root_of_closure
from ..._methods.loop import iterate
from ..._methods.problem import Block, symmetric_jacobian
from ..._methods.settings import Settings
from ..._solution import Solution
from ...operators import Identity
from ...terms import Prox, Proximable
from .iteration import Termwise
from .optimality import DRIFT_SLACK
from .splitting import Link, Splitting

_SOFTER = 0.15  # the penalties rise as kinks are found, which the linear problem need not do
_ERROR_PER_RESIDUAL, _WIDEST_MARGIN = 1.0, 1e-4  # how far from its kink a tie may lie


def _held(term: Proximable, v: Tensor, step: Tensor, size: Tensor, residual: Tensor) -> Tensor:
    """The move of v onto the flat side of the kinks that it may lie on, for entries of `size`."""
    share = (_ERROR_PER_RESIDUAL * residual).clamp(torch.finfo(v.dtype).eps, _WIDEST_MARGIN)
    # Where x is zero, only the term has a scale.
    reach = norm(2 - term.prox(v + 1, step) + term.prox(v - 1, step), size.ndim)
    margin = torch.where(size == 0, torch.finfo(v.dtype).eps ** 0.5 * reach, share * size)
    return term.torchpd_kink_side(v, step, spread(margin, v).expand_as(v))


def _prox_jacobian(term: Proximable, v: Tensor, step: Tensor, count: int) -> LinearMap:
    block = Block(Identity(), v, count, term=term)
    if block.nonsmooth is None:  # a block leaves a quadratic out of its prox
        return symmetric_jacobian(lambda point: term.prox(point, step), v)
    return block.prox_jacobian(v, step)


def attach_gradient(
    layer: str,
    problem: Splitting,
    solution: Solution,
    settings: Settings,
    length: Tensor,
) -> Tensors:
    """x and the subgradients, differentiable by everything in the problem."""
    state, status, count, terms = solution.x, solution.status, problem.batch_ndim, problem.terms
    solved, links, values = has_solution(status), problem.links, (state.x, *state.subgradients)
    zeros = tuple(map(torch.zeros_like, values))
    point, penalties = select(solved, values, zeros), [_SOFTER * beta for beta in state.penalties]
    steps = [spread(positive_or(1 / b, 1.0), p) for b, p in zip(penalties, point[1:], strict=True)]
    with torch.no_grad():
        arguments = [
            link(point[0]) + t * p for link, t, p in zip(links, steps, point[1:], strict=True)
        ]
        accuracy = torch.where(solved, solution.residual, 0).nan_to_num(0.0, 0.0)
        triples = zip(terms, arguments, steps, strict=True)
        size = norm(point[0], count).fmin(length) / max(1, state.x.shape[count:].numel()) ** 0.5
        shifts = [_held(g, v, t, size, accuracy * (settings.tol > 0)) for g, v, t in triples]

    def residual(z: Tensors) -> Tensors:
        x, *slopes = select(solved, tuple(z), zeros)
        total, rows = problem.gradient(x), []
        for link, term, p, step, shift in zip(links, terms, slopes, steps, shifts, strict=True):
            total = total + link.operator.adjoint(p)
            rows.append((a := link(x)) - term.prox(a + step * p + shift, step))
        return total, *rows

    @functools.cache
    def linearized() -> tuple[Callable[[Tensor], Tensor], list[Prox]]:
        parts = zip(terms, arguments, shifts, steps, strict=True)
        jacobians = [_prox_jacobian(g, v + shift, t, count) for g, v, shift, t in parts]
        proxes = [Prox(lambda v, _, J=J: J(v)) for J in jacobians]  # type: ignore[misc]
        return symmetric_jacobian(problem.gradient, point[0]), proxes

    def solve(rhs: Tensors, transposed: bool) -> Tensors:
        (force, *gaps), addend = screen(rhs, status)
        # At a size near 1, since the test's squares of a tiny gradient would vanish.
        unit = power_of_two(sum(largest(flatten(part, count)) for part in (force, *gaps)))  # type: ignore
        force, *gaps = (part / spread(unit, part) for part in (force, *gaps))
        hessian, proxes = linearized()
        for link, gap, step in () if transposed else zip(links, gaps, steps, strict=True):
            force = force + link.operator.adjoint(gap / step)
        linear = problem._replace(
            links=[Link(link.operator, -gap) for link, gap in zip(links, gaps, strict=True)],
            terms=proxes,
            gradient=lambda u: hessian(u) - force,
        )
        backward = settings.for_backward()
        finer = backward._replace(tol=backward.tol / DRIFT_SLACK)
        method = Termwise(linear, zeros[0], [None] * len(links), finer, penalties)
        found = iterate(method, addend.new_zeros(addend.shape))
        report_backward(layer, DRIFT_SLACK * found.residual, backward.tol, backward.on_failure)
        u, _, moves, slopes, _ = found.x
        pairs = zip(slopes, moves if transposed else map(torch.neg, gaps), steps, strict=True)
        results = u, *[p + part / step for p, part, step in pairs]
        return [spread(unit, part) * part + spread(addend, part) for part in results]

    def first() -> FirstOrder:
        return FirstOrder(residual(point), lambda grads: [-part for part in solve(grads, True)])

    return root_of_closure(values, first, lambda: (residual, solve))
