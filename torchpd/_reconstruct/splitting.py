"""TV-regularized least squares as a problem for the general Algorithm 2."""

from __future__ import annotations

import functools

import torch

from .._base.batch import dot, positive_or, spread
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


def solve_by_splitting(
    stated: Statement,
    settings: Settings,
    warm_start: Start,
    callback: Callback | None,
) -> Solution:
    K, zero, response, batch_ndim = stated.K, stated.zero, stated.response, stated.batch_ndim
    geometry, method = stated.variant.geometry, stated.variant.method
    faults = stated.faults()
    if not K.torchpd_is_built_in():
        faults.append(adjoint_fault("operator", K, zero, batch_ndim))
    warn_if_constants_are_hidden(stated, settings)
    # TV ignores constants. Taking the best one out keeps tolerances relative to the contrast.
    # To reverse mode it is a constant, like a warm start, and stored layers' gradients keep that.
    followed = settings.unrolled and in_forward_mode() and torch.is_grad_enabled()
    with torch.set_grad_enabled(followed):
        response = K(torch.ones_like(zero)) if followed else response
        energy = positive_or(dot(response, response, batch_ndim), 1.0)
        fit = dot(response, stated.measured + 0 * response, batch_ndim) / energy
    offset = spread(fit.nan_to_num(0.0, 0.0, 0.0), zero)
    fidelity = LeastSquares(K, stated.measured - K(offset + zero))
    D = geometry.difference()
    # The data term is kept exactly if a transform diagonalizes it, and otherwise linearized.
    gram, laplacian = K.torchpd_gram(zero), D.torchpd_gram(zero)
    with_laplacian = gram is not None and shared_basis(gram, laplacian) is not None
    apart = gram is not None and not with_laplacian
    linearized = method == "linearized" or (method == "auto" and apart)
    exact = with_laplacian or (linearized and gram is not None)
    term = geometry.term(geometry.as_field(stated.weight))
    blocks = (
        Block(Scaling(-1.0), D(zero), batch_ndim, term=term),
        Block(D, zero, batch_ndim, **{"term" if exact else "smooth": fidelity}),
    )
    x, dual = stated.start(warm_start)
    x = zero if x is None else x - offset

    def present(solution: Solution) -> Solution:
        return stated.presented(solution._replace(x=solution.x[1] + offset))

    relaxed = exact and not settings.converges  # which brings its own relaxation
    recipe = Recipe("LADMM", "linearized" if linearized else "exact", over_relax=relaxed)
    problem, start = Problem(blocks, None), ((D(x), x), dual)
    run = functools.partial(solve_eagerly, LAYER, problem, recipe, faults, start, settings, present)
    if settings.unrolled or not settings.tol:
        return valued(stated, run(callback, strict=False), not settings.unrolled)
    with torch.no_grad():
        solution = run(callback, strict=settings.converges)
    return valued(stated, with_checked_gradient(stated, settings, solution), True)
