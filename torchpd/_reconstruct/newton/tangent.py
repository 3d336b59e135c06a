"""The backward problem of a reconstruction, by Algorithm 1 with exact, stiff steps."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.batch import norm, positive_or, ratio
from ..._denoise import Tangent
from ..inverse import Inverse
from ..losses import Curvature
from ..optimality import UNBALANCED, Answer, Load, Point
from .maps import Edges, Map, Matrix, Pixels, Some, identity_blocks, outer
from .system import NewtonSystem

# As multiples of the data term's curvature. Their ratio leaves two digits of float64.
_PENALTY = 1e5
_RIDGE = 1e-9
_STEPS = 4  # and two more for a tolerance below `_SUBTOL`
_SUBTOL = 1e-5  # of the pull; the preconditioner underrates what K barely sees
_HELD = 1e4  # times the penalty, on pixels that a bound holds
_IDLE = 1e-6  # a slope that bears less of the pull is rounding, and need not settle


def _blocks(normal: Tensor, softness: Tensor, penalty: Tensor) -> Tensor:
    across = identity_blocks(normal) - outer(normal)
    return (penalty / (1 + penalty * softness))[..., None] * across


class TangentSystem:
    """Factorizes `problem`, a part from `chunks` that was linearized at `point`."""

    def __init__(self, problem: Inverse, point: Point, most_steps: int, tol: float) -> None:
        K, loss, tangent, x = problem.K, problem.loss, problem.projection, point.x
        assert isinstance(K, Some | Matrix) and isinstance(tangent, Tangent)
        self.problem, self.point, self.edges = problem, point, Edges(problem, x)
        self.subtol = min(_SUBTOL, tol / 2)
        data_weight = problem.weighted(torch.ones_like(point.misfit[..., :1]))
        blocks = identity_blocks(point.misfit)
        gain = K.diagonal(data_weight[..., None] * blocks).mean(1)
        unit = (point.penalty * positive_or(gain, 1.0))[:, None, None]
        widest = max(tangent.geometry.axis_weights) or 1.0
        self.penalties = _PENALTY * point.penalty[:, None, None], _PENALTY * unit / widest**2
        self.variation = Curvature(
            self.edges.grouped(tangent.normal, len(x)),
            self.edges.grouped(tangent.softness, len(x))[..., :1],
        )
        if isinstance(loss, Curvature):
            blocks = _blocks(loss.normal, loss.softness, self.penalties[0])
        rounding = torch.finfo(K.K.dtype).eps if isinstance(K, Some) else 0
        self.ridge = max(_RIDGE, 2 * rounding) * unit[:, 0]  # or the products would not be convex
        held = 0 * x if tangent.free is None else 1 - tangent.free.view(x.shape)
        own = self.ridge + _HELD * _PENALTY * unit[:, 0] * held
        others: list[tuple[Map, Tensor]] = [
            (K, data_weight[..., None] * blocks),
            (Pixels(), own[..., None, None]),
        ]
        self.system = NewtonSystem(self.edges, x, most_steps)
        normal, softness = self.variation.normal, self.variation.softness
        self.system.set(_blocks(normal, softness, self.penalties[1]), others)

    def __call__(self, load: Load) -> Answer:
        pull, like = load.pull, load.force(self.problem, self.point)
        problem, edges, (of_fit, of_variation) = self.problem, self.edges, self.penalties
        x, slope = torch.zeros_like(pull), torch.zeros_like(self.point.misfit)
        flow = torch.zeros_like(self.variation.normal)

        def pushed(x: Tensor) -> tuple[Tensor, Tensor]:
            of_misfit = problem.loss.slope(problem.K(x) + load.misfit, slope, of_fit)
            return of_misfit, self.variation.slope(edges.apply(x), flow, of_variation)

        def imbalance(slope: Tensor, flow: Tensor) -> Tensor:
            force = problem.K.adjoint(problem.weighted(slope)) + edges.adjoint(flow)
            return problem.confine(pull - force)

        size, drift = self.system.energy(like), torch.zeros_like(pull)
        drifting = torch.zeros_like(size, dtype=torch.bool)
        for _ in range(_STEPS + 2 * (self.subtol < _SUBTOL)):
            right = imbalance(*pushed(x)) * ~drifting[:, None]
            move, left = self.system.solve(right, self.subtol**2 * size)
            move = torch.where((left < size)[:, None], problem.confine(move), 0)
            drift = torch.where(drifting[:, None], drift, self.ridge * move)
            # x is then so large that K's rounding would ruin more steps. The caller takes the
            # drift out, solves again and warns.
            drifting = norm(drift, 1) > UNBALANCED * norm(like, 1)
            x, before = x + move, slope
            slope, flow = pushed(x)
        change = ratio(norm(problem.weighted(slope - before), 1), norm(problem.weighted(slope), 1))
        change = change * (norm(slope, 1) * self.point.gain.sqrt() > _IDLE * norm(like, 1))
        flow = edges.as_field(flow).view(self.point.flow.shape)
        residual = change.maximum(ratio(left, size).sqrt()).nan_to_num(torch.inf)
        return Answer(x, slope, flow, drift, torch.where(drifting, 0, residual))
