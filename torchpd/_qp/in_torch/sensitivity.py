"""Implicit differentiation of a piecewise problem: one KKT solve on the solution's active set."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, largest, positive_or, ratio, select
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..components import Groups
from ..cones.jacobian import Jacobian
from ..judging import ROUNDING
from ..outcome import Sensitivities
from ..piecewise import Piecewise, put_all, take_all
from .linear import KKTSolve, Schur
from .polish import SHARPENING, SOFTNESS, cone_stiffness, linearized, regularized_solver

_SCHUR_REFINEMENTS = 4
REFINEMENTS = 60
BOUNDED_REFINEMENTS = 6
# Factorizations, each less regularized, before a system counts as singular. A last one serves a
# nearly flat Q: it multiplies the first one's σ by the second number, and divides its δ.
SHARPENINGS, REBALANCING = 3, 1e-6
MARGIN = 0.01  # refinement is cheap, so it goes this far below the tolerance
DEPENDENCY = 1e-6  # dependent rows leave at least this much of a probe of size 1
DEPENDENCY_REFINEMENTS = 10
MOST_DEPENDENCIES = 32  # more come from repeated samples, where x has a kink anyway
_KINK = 0.45  # a point within eps to this power of a cone's kink is on it
_SIDES_AGREE = 1e-3
KEPT = 0.99  # a remainder that a step shrinks less than this is in the null space

Pair = tuple[Tensor, Tensor]  # one value per variable, and one per row


class Adjoint(NamedTuple):
    """Qu + Kᵀv = ∂loss/∂x and Ku = ∂loss/∂y in active rows, up to the relative `residual`."""

    u: Tensor
    v: Tensor
    residual: Tensor
    singular: Tensor


class System(NamedTuple):
    """The adjoint equations on the active rows."""

    problem: Piecewise
    active: Tensor
    groups: Groups
    weights: Pair  # gradient per length, which makes the two kinds of equation comparable
    shift: Tensor
    definite: Tensor
    schur: Schur | None
    jacobian: Jacobian | None = None  # with cones or a barrier, it stands for the active rows

    @classmethod
    def at(
        cls,
        problem: Piecewise,
        x: Tensor,
        y: Tensor,
        curvature: tuple[Tensor, Tensor, Schur | None],
        may_sync: bool,
    ) -> System:
        """`curvature` is Q's shift, definiteness and factor."""
        groups, (_, definite, schur) = Groups.of(problem, may_sync), curvature
        if problem.cones:
            unit = cone_stiffness(problem, x)
        elif schur is not None and not any_true(~definite):  # then nothing is regularized at first
            unit = groups.largest(problem.diagonal())
        else:
            unit = groups.typical(problem).stiffness()[0]
        rest = *curvature, linearized(problem, x, y, unit)
        return cls(problem, problem.active(y), groups, (unit, groups.by_row(unit)), *rest)

    def response(self, image: Tensor, v: Tensor | float) -> Tensor:
        """The left side of the rows' equations, where `image` is Ku."""
        if self.jacobian is None:
            return image * self.active
        give = v / self.jacobian.penalty
        return self.jacobian.times(image + give) - give

    def solver(self, rounds: int = 0) -> KKTSolve:
        if self.schur is not None:
            # Rounding would split v among dependent rows. They fail here, and are then regularized.
            return self.schur.on(self.active)
        # Costs play no part in these equations, so Q sets the scale where there is one.
        diagonal, groups = self.problem.diagonal(), self.groups
        mean = (groups.largest(diagonal) / groups.largest(positive_or(1 / diagonal, 0.0))).sqrt()
        unit = positive_or(mean * (self.jacobian is None), self.weights[0]) * REBALANCING ** (
            rounds // SHARPENINGS
        )
        units = unit, groups.by_row(unit)
        softness = torch.finfo(unit.dtype).eps ** SOFTNESS * SHARPENING ** (rounds % SHARPENINGS)
        rows = self.jacobian or self.active
        return regularized_solver(self.problem, self.shift, rows, units, softness)

    def refine(self, solve: KKTSolve, rhs: Pair, tol: float, steps: int) -> tuple[Adjoint, Pair]:
        """Iterative refinement removes the regularization. Also returns what is left of `rhs`."""
        problem, rounding = self.problem, ROUNDING * torch.finfo(rhs[0].dtype).eps
        groups, weight = self.groups, self.weights[1]
        size = groups.largest(rhs[0].abs() + problem.pull(weight * rhs[1]).abs())
        u, v = torch.zeros_like(rhs[0]), torch.zeros_like(rhs[1])
        left, residual = rhs, torch.ones_like(size[..., 0])
        for _ in range(steps):
            du, dv = solve(*left)
            u, v = u + du, v + dv
            top = rhs[0] - problem.curvature(u) - problem.pull(v)
            left = top, rhs[1] - self.response(problem.rows(u), v)
            extent = groups.largest(u.abs())
            noise, row_size = (groups.by_row(t) for t in (rounding * extent, size))
            bottom = weight * (left[1].abs() - noise).relu()
            residual = largest(torch.cat([ratio(top, size), ratio(bottom, row_size)], -1))
            # Where Q is nearly flat, only the step shows the error.
            if tol and problem.cap is None and not (problem.is_sparse and problem.cones):
                residual = residual.fmax(largest(ratio(du, extent + size / self.weights[0])))
            if tol and not any_true(residual > MARGIN * tol):
                break
        u = u * ~(self.weights[0] * extent < MARGIN * tol * size)  # at a vertex, exactly zero
        return Adjoint(u, v, residual, torch.zeros_like(residual, dtype=torch.bool)), left


def solve_adjoint(system: System, rhs: Pair, settings: Settings, rounds: int = 0) -> Adjoint:
    (tol, max_iter), schur = settings[:2], system.schur
    solve = system.solver(rounds)
    steps = _SCHUR_REFINEMENTS if schur else REFINEMENTS if tol else BOUNDED_REFINEMENTS
    steps = min(steps, max_iter)
    found, left = system.refine(solve, rhs, tol, steps)
    unsolved = ~(found.residual <= (tol or torch.finfo(rhs[0].dtype).eps ** 0.5))
    remainders = [(unsolved, left)]
    if tol and any_true(~system.definite):
        # The incoming gradient can be blind to a direction that the loss is not, as at a symmetry.
        probe = fixed_noise(rhs[0], unsolved.ndim) * (rhs[0] != 0), torch.zeros_like(rhs[1])
        enough = tol**0.5 if system.problem.is_sparse else tol  # there each digit has its price
        probed, rest = system.refine(solve, probe, enough / MARGIN, steps)
        remainders.append((~(probed.residual <= enough), rest))
    failed = unsolved | remainders[-1][0]
    if tol and not any_true(failed):
        return found
    if schur is not None:
        few = take_all((system._replace(schur=None), rhs), failed)
        return put_all(found, failed, solve_adjoint(*few, settings))
    singular = found.singular
    for missed, remainder in remainders:  # refinement leaves the null space as it is
        singular = singular | missed & (system.refine(solve, remainder, 0, 1)[0].residual > KEPT)
    # What is left has no derivative and would be amplified.
    consistent = rhs[0] - left[0], rhs[1] - left[1]
    bounded = system.refine(solve, consistent, tol, BOUNDED_REFINEMENTS)[0]
    u, v = (part.nan_to_num(0.0, 0.0, 0.0) for part in bounded[:2])  # a factor may break down
    singular = singular & (~system.definite[..., 0] | (rhs[1] != 0).any(-1))
    found = Adjoint(*select(unsolved & (not rounds), (u, v), found[:2]), found.residual, singular)
    if not tol or rounds == SHARPENINGS:
        return found
    if system.jacobian is None:  # the eigenvectors of cones cannot be taken apart by problem
        sharper = put_all(
            found, failed, solve_adjoint(*take_all((system, rhs), failed), settings, rounds + 1)
        )
    else:
        sharper = solve_adjoint(system, rhs, settings, rounds + 1)
    passed = (sharper.residual <= tol) & ~sharper.singular
    passed |= sharper.residual + tol < MARGIN * found.residual  # far closer, though it will warn
    return select(failed & passed, sharper, found)


def _on_a_basis(system: System, y: Tensor) -> tuple[System, Tensor]:
    """Move multipliers along dependent rows until one is zero or capped, free it, and repeat.

    A capped row can pass its kink while x stays differentiable. Only the rows that are left then
    carry the derivative by the matrix. Those that were freed still hold u, through the dependency.
    """
    problem, zero = system.problem, y.new_zeros(*y.shape[:-1], system.problem.c.shape[-1])
    assert problem.cap is not None
    for _ in range(MOST_DEPENDENCIES):
        probe = zero, fixed_noise(y, y.ndim - 1) * system.active
        solve = system.solver()
        left = system.refine(solve, probe, DEPENDENCY, DEPENDENCY_REFINEMENTS)[1][1]
        move = solve(zero, left)[1]
        noise = DEPENDENCY * largest(move).unsqueeze(-1)
        cancels = (problem.pull(move).abs() < noise).all(-1, keepdim=True)
        dependent = cancels & (largest(left).unsqueeze(-1) > DEPENDENCY)
        if not any_true(dependent):
            break
        move = move * (dependent & (move.abs() > noise))
        outward = (move * y > 0) | (problem.lower == problem.upper)
        end = torch.where(outward, problem.cap * move.sign(), 0)
        room, row = torch.where(move != 0, (end - y) / move, math.inf).min(-1, keepdim=True)
        freed = (torch.arange(y.shape[-1], device=y.device) == row) & room.isfinite()
        y = torch.where(freed, end, y + room.nan_to_num(posinf=0) * move)
        system = system._replace(active=system.active & ~freed)
    return system, y


def _is_contested(system: System, x: Tensor, y: Tensor, grads: Pair, tol: float) -> Tensor:
    """Whether the adjoints on the two sides of a cone's kink differ."""
    problem, unit, cones = system.problem, system.weights[0], system.problem.cones
    assert cones
    size = (y.abs() + unit * largest(x).unsqueeze(-1)).amax(-1, True)
    nudge = torch.finfo(x.dtype).eps ** _KINK * size * cones.center(y)
    sides = [system._replace(jacobian=linearized(problem, x, y + s, unit)) for s in (nudge, -nudge)]
    shares = [torch.cat(side.jacobian.eigenvalues(), -1) for side in sides]  # type: ignore[union-attr]
    at_kink = largest(shares[0] - shares[1]) > _SIDES_AGREE
    if not any_true(at_kink):
        return at_kink
    adjoints = (
        side.refine(side.solver(), (grads[0], side.response(grads[1], 0)), tol, REFINEMENTS)[0]
        for side in sides
    )
    one, other = (torch.cat([unit * found.u, found.v], -1) for found in adjoints)
    floor = _SIDES_AGREE * largest(torch.cat([grads[0], unit * grads[1]], -1))
    return at_kink & (largest(one - other) > _SIDES_AGREE * (largest(one) + floor))


def sensitivities(
    system: System, x: Tensor, y: Tensor, grads: Pair, settings: Settings, of_matrix: bool
) -> Sensitivities:
    problem, tol = system.problem, settings.tol
    rhs = grads[0], system.response(grads[1], 0)
    u, v, residual, singular = solve_adjoint(system, rhs, settings)
    cap_gradient = torch.zeros_like(y)
    if problem.cap is not None:  # at a cap of zero, the derivative from the right
        side = torch.where(y != 0, y, problem.rows(x) - problem.target(y)).sign()
        cap_gradient = side * (y.abs() >= problem.cap) * (grads[1] - problem.rows(u))
    if problem.cap is not None and tol and of_matrix:
        basis, vertex = _on_a_basis(system, y)
        moved = (basis.active != system.active).any(-1) & ~singular
        if any_true(moved):
            again = solve_adjoint(basis, (rhs[0], rhs[1] * basis.active), settings)
            y, v = select(moved & (again.residual <= tol), (vertex, again.v), (y, v))
    contested = _is_contested(system, x, y, grads, tol) if problem.cones and tol else None
    return Sensitivities(x, y, u, v, cap_gradient, residual, singular, contested)
