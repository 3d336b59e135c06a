"""Implicit differentiation of a piecewise problem: one KKT solve on the solution's active set."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.batch import fixed_noise, largest, positive_or, ratio, select, zeroed
from ..._base.host import any_true
from ..._methods.settings import Settings
from ..components import Groups
from ..cones.rows import Jacobian
from ..judging import SOLVE_ULPS
from ..outcome import Incoming, Sensitivities
from ..piecewise import Piecewise, put_all, take_all
from .linear import KKTSolve, Schur
from .polish import SHARPENING, SOFTNESS, Vectors, linearized, regularized_solver

REFINEMENTS = 60
BOUNDED_REFINEMENTS = 6  # where more could not help, or nothing may be checked
# Factorizations, each less regularized, before a system counts as singular. A last one serves a
# nearly flat Q: it multiplies the first one's σ by the second number, and divides its δ.
SHARPENINGS, REBALANCING = 3, 1e-6
MARGIN = 0.01  # refinement is cheap, so it goes this far below the tolerance
DEPENDENCY = 1e-6  # dependent rows leave at least this much of a probe of size 1
DEPENDENCY_REFINEMENTS = 10
MOST_DEPENDENCIES = 32  # more come from repeated samples, where x has a kink anyway
SIDES_AGREE = 1e-3  # two sides of a kink that differ by less than this share count as the same
STALLED_SHARE = 0.99  # a remainder that a step shrinks less than this is in the null space


class Refined(NamedTuple):
    """A solution of the adjoint equations, up to the relative `residual`."""

    u: Tensor
    v: Tensor
    residual: Tensor
    singular: Tensor


class System(NamedTuple):
    """The adjoint equations: Qu + Kᵀv = ∂loss/∂x, and Ku = ∂loss/∂y in the active rows."""

    problem: Piecewise
    active: Tensor
    groups: Groups
    unit: Tensor  # gradient per length, which makes the two kinds of equation comparable
    shift: Tensor  # the negative curvature of Q
    definite: Tensor
    schur: Schur | None
    jacobian: Jacobian | None = None  # with cones or a barrier, it stands for the active rows

    def response(self, image: Tensor, v: Tensor | float = 0) -> Tensor:
        """The left side of the rows' equations, where `image` is Ku."""
        if self.jacobian is None:
            return image * self.active
        give = v / self.jacobian.penalty
        return self.jacobian.times(image + give) - give

    def solver(self, rounds: int = 0) -> KKTSolve:
        """Factorizes the equations, with less regularization after more failed `rounds`."""
        if self.schur:
            # Rounding would split v among dependent rows. They fail here, and are then regularized.
            return self.schur.on(self.active)
        # Costs play no part in these equations, so Q sets the scale where there is one.
        problem, groups, diagonal = self.problem, self.groups, self.problem.diagonal()
        mean = (groups.largest(diagonal) / groups.largest(positive_or(1 / diagonal, 0.0))).sqrt()
        rebalancings, sharpenings = divmod(rounds, SHARPENINGS)
        unit = positive_or(mean * (self.jacobian is None), self.unit) * REBALANCING**rebalancings
        softness, rows = (
            problem.eps**SOFTNESS * SHARPENING**sharpenings,
            self.jacobian or self.active,
        )
        return regularized_solver(problem, self.shift, rows, (unit, groups.by_row(unit)), softness)

    def refine(
        self, solve: KKTSolve, rhs: Vectors, tol: float, steps: int
    ) -> tuple[Refined, Vectors]:
        """Solves by iterative refinement of a regularized solve. Also gives what remains."""
        problem, groups, weight = self.problem, self.groups, self.groups.by_row(self.unit)
        size = groups.largest(rhs[0].abs() + problem.adjoint(weight * rhs[1]).abs())
        (u, v), left = map(torch.zeros_like, rhs), rhs
        for _ in range(steps):
            du, dv = solve(*left)
            u, v = u + du, v + dv
            top = rhs[0] - problem.curvature(u) - problem.adjoint(v)
            left = top, rhs[1] - self.response(problem.rows(u), v)
            extent = groups.largest(u.abs())
            bottom = (
                weight * (left[1].abs() - groups.by_row(SOLVE_ULPS * problem.eps * extent)).relu()
            )
            errors = [ratio(top, size), ratio(bottom, groups.by_row(size))]
            # Where Q is nearly flat, only the step shows the error.
            if tol and problem.cap is None and not (problem.is_sparse and problem.cones):
                errors.append(ratio(du, extent + size / self.unit))
            residual = largest(torch.cat(errors, -1))
            if tol and not any_true(residual > MARGIN * tol):
                break
        u = u * ~(self.unit * extent < MARGIN * tol * size)  # at a vertex, exactly zero
        return Refined(u, v, residual, residual < 0), left

    def _probed(
        self, solve: KKTSolve, rhs: Vectors, tol: float, steps: int
    ) -> tuple[Tensor, Vectors]:
        """Where a random gradient by the entries of x that the loss uses fails, and what remains.

        The true gradient can be blind to a direction that the loss is not, as at a symmetry.
        """
        probe = fixed_noise(rhs[0], rhs[0].ndim - 1) * (rhs[0] != 0), torch.zeros_like(rhs[1])
        enough = tol**0.5 if self.problem.is_sparse else tol  # there each digit has its price
        found, left = self.refine(solve, probe, enough / MARGIN, steps)
        return ~(found.residual <= enough), left

    def solve(self, grads: Vectors, settings: Settings, rounds: int = 0) -> Refined:
        """Solves for these gradients by x and y, and finds out where the equations are singular.

        Problems that miss the tolerance are tried again, without the complement or more sharply.
        """
        tol, solve, rhs = settings.tol, self.solver(rounds), (grads[0], self.response(grads[1]))
        steps = min(
            REFINEMENTS if tol and not self.schur else BOUNDED_REFINEMENTS, settings.max_iter
        )
        found, left = self.refine(solve, rhs, tol, steps)
        failed = unsolved = ~(found.residual <= (tol or self.problem.eps**0.5))
        remainders = [(unsolved, left)]
        if tol and any_true(~self.definite):
            remainders.append(probed := self._probed(solve, rhs, tol, steps))
            failed = failed | probed[0]
        if tol and not any_true(failed):
            return found
        if self.schur:
            few, own = take_all((self._replace(schur=None), grads), failed)
            return put_all(found, failed, few.solve(own, settings))
        singular = found.singular
        for missed, remainder in remainders:  # refinement leaves the null space as it is
            singular = singular | missed & (
                self.refine(solve, remainder, 0, 1)[0].residual > STALLED_SHARE
            )
        singular = singular & (~self.definite[..., 0] | (rhs[1] != 0).any(-1))
        # What is left has no derivative and would be amplified.
        bounded = self.refine(
            solve, (rhs[0] - left[0], rhs[1] - left[1]), tol, BOUNDED_REFINEMENTS
        )[0]
        u, v = (zeroed(part) for part in bounded[:2])  # a factor may break down
        found = Refined(
            *select(unsolved & (not rounds), (u, v), found[:2]), found.residual, singular
        )
        if rounds == (SHARPENINGS if tol else 0):
            return found
        sharper = self.solve(grads, settings, rounds + 1)
        passed = (sharper.residual <= tol) & ~sharper.singular
        passed |= sharper.residual + tol < MARGIN * found.residual  # far closer, though it warns
        return select(failed & passed, sharper, found)


def _on_a_basis(system: System, y: Tensor) -> tuple[System, Tensor]:
    """The system and y after moves along dependent rows, each until one is free: zero or capped.

    A capped row can pass its kink while x stays differentiable. Only the rows that are left then
    carry the derivative by the matrix. Those that were freed still hold u, through the dependency.
    """
    problem, zero = system.problem, y.new_zeros(*y.shape[:-1], system.problem.variables)
    assert problem.cap is not None
    for _ in range(MOST_DEPENDENCIES):
        # What no solve removes of a random right-hand side is a combination of dependent rows.
        probe, solve = (zero, fixed_noise(y, y.ndim - 1) * system.active), system.solver()
        left = system.refine(solve, probe, DEPENDENCY, DEPENDENCY_REFINEMENTS)[1][1]
        move = solve(zero, left)[1]
        noise = DEPENDENCY * largest(move)
        dependent = (largest(problem.adjoint(move)) < noise) & (largest(left) > DEPENDENCY)
        if not any_true(dependent):
            break
        move = move * (move.abs() > noise.where(dependent, math.inf).unsqueeze(-1))
        outward = (move * y > 0) | (problem.lower == problem.upper)
        end = torch.where(outward, problem.cap * move.sign(), 0)
        room, row = torch.where(move != 0, (end - y) / move, math.inf).min(-1, keepdim=True)
        freed = (torch.arange(problem.k_rows, device=y.device) == row) & room.isfinite()
        y = end.where(freed, y + room.nan_to_num(posinf=0) * move)
        system = system._replace(active=system.active & ~freed)
    return system, y


def _is_contested(system: System, x: Tensor, y: Tensor, grads: Vectors, tol: float) -> Tensor:
    """Whether the solution is at a kink of a cone, on whose two sides the adjoints differ."""
    problem, unit = system.problem, system.unit[..., :1]
    assert problem.cones
    # A kink that is nearer than the regularization cannot be told from one that x is on.
    size = largest(y) + largest(unit * x)
    nudge = problem.eps**SOFTNESS * size.unsqueeze(-1) * problem.cones.center(y)
    sides = [system._replace(jacobian=linearized(problem, x, y + s, unit)) for s in (nudge, -nudge)]
    one, other = (torch.cat(side.jacobian.eigenvalues(), -1) for side in sides)  # type: ignore
    if not any_true(at_kink := largest(one - other) > SIDES_AGREE):
        return at_kink
    adjoints = (
        side.refine(side.solver(), (grads[0], side.response(grads[1])), tol, REFINEMENTS)[0]
        for side in sides
    )
    one, other = (torch.cat([unit * found.u, found.v], -1) for found in adjoints)
    floor = SIDES_AGREE * largest(torch.cat([grads[0], unit * grads[1]], -1))
    return at_kink & (largest(one - other) > SIDES_AGREE * (largest(one) + floor))


def sensitivities(system: System, incoming: Incoming, settings: Settings) -> Sensitivities:
    """Solves the adjoint equations on the active set, and adds what caps and cones need."""
    (x, y, _, _, grads, of_matrix), problem, tol = incoming, system.problem, settings.tol
    system = system._replace(jacobian=linearized(problem, x, y, system.unit))
    u, v, residual, singular = system.solve(grads, settings)
    cap_gradient = torch.zeros_like(y)
    if problem.cap is not None:  # at a cap of zero, the derivative from the right
        side = y.where(y != 0, problem.rows(x) - problem.target(y)).sign()
        cap_gradient = side * (y.abs() >= problem.cap) * (grads[1] - problem.rows(u))
    if tol and of_matrix:
        basis, vertex = _on_a_basis(system, y)
        if any_true(moved := (basis.active != system.active).any(-1) & ~singular):
            again = basis.solve(grads, settings)
            y, v = select(moved & (again.residual <= tol), (vertex, again.v), (y, v))
    contested = _is_contested(system, x, y, grads, tol) if problem.cones and tol else None
    return Sensitivities(x, y, u, v, cap_gradient, residual, singular, contested)
