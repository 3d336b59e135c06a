"""x and the subgradients pᵢ as differentiable functions of everything in the problem.

With aᵢ the argument of gᵢ, they are the root of ∇h(x) + Σ Aᵢᵀpᵢ and aᵢ − proxᵢ(aᵢ + tᵢpᵢ). A solve
with that system's Jacobian is a response of the linearized problem.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._base.batch import largest, norm, packed, positive_or, power_of_two, select, spread
from ..._base.closures import active_swaps, swapped, with_captured
from ..._base.host import any_true
from ..._methods.guards import COMPETING, has_solution, report_backward, screen
from ..._methods.implicit import FirstOrder, Tensors, pulled_back, root_of_closure
from ..._methods.settings import Settings
from ..._solution import Solution, report_doubt, report_not_unique
from ...terms import Smooth
from ..metric import GramBounds
from ..pieces import Pieces
from ..splitting import Splitting, parts_of, splitting_of, total_force
from .active_set import Guess
from .dependence import across_kinks
from .linear import Load, Response
from .settling import Settler

_RIDGE = "a small multiple of ‖x‖², as in terms.Quadratic, SquaredDistance or ElasticNet"
_UNSETTLED = (
    "are not solved accurately enough to tell which entries lie on kinks, so their gradient may be "
    "far off: lower tol and raise backward_max_iter, or learn through torchpd.Unrolled"
)


def _at_unit_size(
    grads: Tensors, status: Tensor
) -> tuple[Tensors, Callable[[Tensor], Tensor], Tensor]:
    """The incoming gradients scaled to size 1, since squares of tiny ones would vanish.

    Also the function that scales a result back, and the problems whose gradient is not zero.
    """
    usable, addend = screen(grads, status)
    size = largest(packed(usable, status.ndim))
    unit, asked = power_of_two(size), size > 0

    def restored(result: Tensor) -> Tensor:
        rows = result.reshape(*status.shape, result.numel() // max(status.numel(), 1))
        return (
            (unit[..., None] * rows).where(asked[..., None], addend[..., None]).view(result.shape)
        )

    return [grad / spread(unit, grad) for grad in usable], restored, asked


class Derivative:
    """Of one solve. Given a `backward_tol`, all its work waits for a backward pass.

    Args:
        found: Has the subgradients of the terms with a prox as its dual.
        guesses: Gives ever better guesses of the active set, for the problem in a wide dtype.
            A subclass may have it as a method.
        bounds: Of the x-update, if the solve had them.
    """

    def __init__(
        self,
        stated: Pieces,
        found: Solution,
        settings: Settings,
        guesses: Callable[[Splitting], Iterator[Guess]] | None = None,
        bounds: GramBounds | None = None,
    ) -> None:
        self.stated, self.status, self.settings = stated, found.status, settings.for_backward()
        self.is_converged, self.is_checked = settings.tol > 0, settings.backward_tol > 0
        self.values, self.solved = (found.x, *found.dual), has_solution(found.status)
        self._bounds = bounds
        if guesses is not None:
            self.guesses = guesses
        self.center = torch.zeros_like(found.x)  # stands in for the x of a problem that failed

    def attached(self, released: Callable[[], FirstOrder] | None = None) -> Tensors:
        """x and then the subgradients, as differentiable tensors.

        Where neither pass has a tolerance, a first gradient is that of `released`, if given.
        """
        pairs = zip(*parts_of(self.stated)[:2], strict=True)
        self._is_learned = [
            not isinstance(g, Smooth) and link(self.center).requires_grad for link, g in pairs
        ]
        first = self._eager if self.is_checked else self._unchecked
        if released is not None and not (self.is_converged or self.is_checked):
            first = functools.partial(self._screened, released)
        return root_of_closure(self.values, first, lambda: (self._residual, self._solve))

    def _unchecked(self) -> FirstOrder:
        """The first gradient by a fixed number of steps, which reads nothing from the device."""
        return FirstOrder(
            self._residual(self.values), lambda grads: [-part for part in self._solve(grads, True)]
        )

    def _screened(self, released: Callable[[], FirstOrder]) -> FirstOrder:
        """The released first gradient, kept safe from failed problems and from tiny gradients."""
        inputs, gradients, _ = released()

        def screened(grads: Tensors) -> Tensors:
            usable, restored, _ = _at_unit_size(grads, self.status)
            return list(map(restored, gradients(usable)))

        return FirstOrder(inputs, screened)

    def _widened(self) -> Pieces:
        return self.stated.widened() if self.is_checked else self.stated

    @functools.cached_property
    def _safe_values(self) -> Tensors:
        """x and the subgradients, with harmless ones for the problems that have no solution."""
        return select(
            self.solved, self.values, (self.center, *map(torch.zeros_like, self.values[1:]))
        )

    @functools.cached_property
    @torch.no_grad()
    def _settler(self) -> Settler:
        bounds = (
            self._bounds
            or splitting_of(self.stated, self.is_checked, prefers_fourier=self.is_checked).bounds
        )
        wide = self._widened()
        problem = splitting_of(wide, self.is_checked, bounds.to(wide.zeros[0].dtype))
        return Settler(problem, self.guesses(problem), self.settings, self._is_learned)

    def _residual(self, z: Tensors) -> Tensors:
        """The optimality conditions at z, on the active set of the last `_solve`.

        Only their derivatives are used, so the values are those of the settled point.
        """
        at, rows = self._settler.active_set(), []
        links, terms, gradient = parts_of(self._widened())
        moves = [(part - part.detach()).to(at.x).nan_to_num(0.0) for part in z]
        x = select(self.solved, at.x, self.center.to(at.x)) + moves[0]
        parts = (*at.arguments, *at.subgradients)
        parts = select(self.solved, parts, tuple(map(torch.zeros_like, parts)))
        subgradients = list(map(torch.add, parts[len(terms) :], moves[1:]))
        for term, link, v, step, move in zip(
            terms, links, parts, at.steps, moves[1:], strict=False
        ):
            a = link(x)
            rows.append(a - term.prox(v + (a - a.detach()) + step * move, step))
        return [part.to(z[0]) for part in (total_force(links, subgradients, gradient(x)), *rows)]

    def _eager(self) -> FirstOrder:
        """A first gradient from the conditions as they are evaluated during the solve.

        Evaluating them shows which tensors are learned. The gradient itself serves only where one
        of those goes straight into a custom autograd function.
        """
        (x, *subgradients), (links, terms, gradient) = self._safe_values, parts_of(self.stated)
        arguments, count = [link(x) for link in links], self.status.ndim
        steps = [spread(positive_or(norm(x, count) / norm(p, count), 1.0), p) for p in subgradients]
        each = zip(terms, arguments, steps, subgradients, strict=True)
        points = [term.prox(a.detach() + step * p, step) for term, a, step, p in each]

        def gradients(grads: Tensors) -> Tensors:
            u, moves, q = self._response(grads, transposed=True)
            of_points = [p + move / step for p, move, step in zip(q, moves, steps, strict=True)]
            return [part.to(x) for part in (-u, *map(torch.neg, q), *of_points)]

        total = total_force(links, subgradients, gradient(x))
        return FirstOrder([total, *arguments, *points], gradients, is_fallback=True)

    def _solve(self, rhs: Tensors, transposed: bool) -> Tensors:
        """Solve with the Jacobian of `_residual`, or with its transpose."""
        u, moves, q = self._response(rhs, transposed)
        each = zip(q, moves, self._settler.active_set().steps, strict=True)
        return [part.to(rhs[0]) for part in (u, *(p + move / step for p, move, step in each))]

    def _response(self, rhs: Tensors, transposed: bool) -> tuple[Tensor, Tensors, Tensors]:
        """The linearized problem's move of x, of the terms' arguments and of their subgradients."""
        settler, unsettled = self._settler, torch.zeros_like(self.solved)
        wide = [part.to(settler.problem.zero) for part in rhs]
        (force, *gaps), restored, asked = _at_unit_size(wide, self.status)
        offsets = [-gap for gap in gaps]
        if transposed:
            try:
                found, unsettled = settler.response(Load(force, offsets), asked)
            except BaseException:  # such as Ctrl-C, which also ends the generator of guesses
                del self._settler
                raise
        else:  # the residuals' derivatives have fixed the active set
            at = settler.active_set()
            force = total_force(settler.problem.links, list(map(torch.div, gaps, at.steps)), force)
            found = settler.linearized(at).response(Load(force, offsets), asked)
        if self.is_checked:
            found = self._reported(found, asked, unsettled, transposed)
        moves = found.arguments if transposed else offsets
        return restored(found.x), [*map(restored, moves)], [*map(restored, found.subgradients)]

    def _reported(
        self, found: Response, asked: Tensor, unsettled: Tensor, transposed: bool
    ) -> Response:
        """Warn of whatever makes the gradient unreliable, and correct it for dependent rows."""
        layer, action = self.stated.layer, self.settings.on_failure
        is_free = self.is_not_unique(found, asked)
        report_not_unique(layer, is_free, _RIDGE, action)
        report_backward(layer, found.residual.where(asked & ~is_free, 0), self.settings.tol, action)
        report_doubt(layer, unsettled, _UNSETTLED, action)
        trusted = asked & ~is_free & ~unsettled & (found.residual <= self.settings.tol)
        if transposed and self.is_converged and found.subgradients and any_true(trusted):
            linear = self._settler.linearized(self._settler.active_set())
            found, compete = across_kinks(linear, found, self._gradients)
            report_doubt(layer, compete & trusted, COMPETING, action)
        return found

    def is_not_unique(self, found: Response, asked: Tensor) -> Tensor:
        return asked & found.is_unbalanced

    def _rows(self) -> Tensors:
        """The terms' arguments less the edges of their domains, as functions of the data."""
        at, (links, terms, _) = self._settler.active_set(), parts_of(self._widened())
        each = zip(links, terms, at.arguments, strict=True)
        return [link(at.x) - term.prox(v, v.new_zeros(())) for link, term, v in each]

    def _gradients(self, multipliers: Tensors) -> Tensors:
        """The gradients of ⟨multipliers, `_rows`⟩ by the learned tensors."""
        learned, outer = with_captured(self._rows, lambda t: t.requires_grad)[1], active_swaps()

        def rows(own: Tensors) -> Tensors:
            with swapped(outer, learned, own):
                return self._rows()

        parts = pulled_back(rows, learned, multipliers, [True] * len(learned))
        return [part.to_dense().nan_to_num(0.0) for part in parts]
