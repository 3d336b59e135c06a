"""TV-regularized least squares as a problem for the general Algorithm 2."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from .._base.batch import dot, positive_or, spread, zeroed
from .._base.spectrum import shared_basis
from .._base.tangents import in_forward_mode
from .._methods.planning import Recipe
from .._methods.problem import Block, Problem
from .._methods.settings import Settings
from .._solution import Callback, Solution
from .._sums.in_blocks import solve_eagerly
from .._torch.part_checks import adjoint_fault
from ..operators import Scaling
from ..terms import LeastSquares
from .inverse import warn_if_constants_are_hidden
from .objective import valued
from .running import with_checked_gradient
from .statement import LAYER, Start, Statement


def _best_constant(stated: Statement, settings: Settings) -> Tensor:
    """The constant image that fits best. TV ignores it, so tolerances count from there.

    To reverse mode it is a constant, like a warm start, and stored layers' gradients keep that.
    """
    followed = settings.unrolled and in_forward_mode() and torch.is_grad_enabled()
    with torch.set_grad_enabled(followed):
        response = stated.K(torch.ones_like(stated.zero)) if followed else stated.response
        energy = positive_or(dot(response, response, stated.batch_ndim), 1.0)
        fit = dot(response, stated.measured + 0 * response, stated.batch_ndim) / energy
    return spread(zeroed(fit), stated.zero)


def _problem(stated: Statement, offset: Tensor, settings: Settings) -> tuple[Problem, Recipe]:
    """The blocks Dx and x − offset.

    The data term is kept exactly if a transform diagonalizes it, and otherwise linearized.
    """
    K, zero, count, geometry = stated.K, stated.zero, stated.batch_ndim, stated.variant.geometry
    fidelity, D = LeastSquares(K, stated.measured - K(offset + zero)), geometry.difference()
    gram, method = K.torchpd_gram(zero), stated.variant.method
    with_laplacian = gram is not None and shared_basis(gram, D.torchpd_gram(zero)) is not None
    apart = gram is not None and not with_laplacian
    linearized = method == "linearized" or (method == "auto" and apart)
    exact = with_laplacian or (linearized and apart)
    blocks = (
        Block(Scaling(-1.0), D(zero), count, term=geometry.term(geometry.as_field(stated.weight))),
        Block(D, zero, count, **{"term" if exact else "smooth": fidelity}),
    )
    relaxed = exact and not settings.converges  # which brings its own relaxation
    recipe = Recipe("LADMM", "linearized" if linearized else "exact", over_relax=relaxed)
    return Problem(blocks, blocks[0].zero), recipe


def solve_by_splitting(
    stated: Statement, settings: Settings, warm_start: Start, callback: Callback | None
) -> Solution:
    faults = stated.faults()
    if not stated.K.torchpd_is_built_in():
        faults.append(adjoint_fault("operator", stated.K, stated.zero, stated.batch_ndim))
    warn_if_constants_are_hidden(stated, settings)
    offset = _best_constant(stated, settings)
    (problem, recipe), (x, dual) = _problem(stated, offset, settings), stated.start(warm_start)
    x = stated.zero if x is None else x - offset

    def present(solution: Solution) -> Solution:
        return stated.presented(solution._replace(x=solution.x[1] + offset))

    start = (problem.blocks[1].operator(x), x), dual
    run = functools.partial(solve_eagerly, LAYER, problem, recipe, faults, start, settings, present)
    if not settings.seeks_limit:
        return valued(stated, run(callback, strict=False), not settings.unrolled)
    with torch.no_grad():
        solution = run(callback, strict=settings.converges)
    return valued(stated, with_checked_gradient(stated, settings, solution), True)
