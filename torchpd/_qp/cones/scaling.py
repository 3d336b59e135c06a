"""Units for a cone program, from its data or from a solution, and the program in those units.

Each node of the graph has a scale: x = scale·x' for a variable, and s' = scale·s for a row's slack.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.batch import join, positive_or
from ..._base.host import any_true
from ..._base.krylov import conjugate_gradients
from ..qp_statement import SparseQPData, SparseQPSolver
from ..sparse.listed import array
from .graph import Graph, graph_of
from .product import decode

_FIT_STEPS, _FIT_ROUNDS = 40, 2
_OUTLIER = 4.0  # octaves
_MARGIN = 1e-18  # of a scaled variable; below rounding
_CHANGE = 1e-4  # relative
_SWEEPS = 8
_RESTING = 128  # after moves within this factor, another sweep would change little
_IMBALANCE = 1e-2  # of the forces' sizes
_FLOOR = 1e-3  # of a typical scaled entry of the solution; smaller ones count as zero


def _at(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _added(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], size).scatter_add_(
        -1, index.expand_as(values), values
    )


class Scaling(NamedTuple):
    data: SparseQPData
    graph: Graph
    scales: Tensor

    @classmethod
    def of(cls, data: SparseQPData, scales: Tensor | None = None, may_sync: bool = True) -> Scaling:
        if not may_sync:  # the places of a dense matrix need not be read
            Q, A, G = [SparseQPSolver().matrix(data, name).flatten(-2) for name in "QAG"]
            data = data._replace(Q=Q, A=A, G=G, Q_places=None, A_places=None, G_places=None)
        sizes = tuple([part.shape[-1] for part in (data.c, data.b, data.h)])
        given = data.Q_places, data.A_places, data.G_places
        places = tuple([own if own is None else array(own).tobytes() for own in given])
        graph = graph_of(sizes, places, data.cones, data.c.device)
        ones = data.c.new_ones(*[1] * (data.c.ndim - 1), sum(sizes) + 1)
        return cls(data, graph, ones if scales is None else scales)

    def magnitudes(self) -> Tensor:
        return join([part.detach() for part in self.data[:6]], -1).abs_().nan_to_num_(0.0, 0.0)

    def _per_node(self, edges: Tensor) -> Tensor:
        first, second = (_added(edges, end, len(self.graph.share)) for end in self.graph.ends)
        return first + second

    def _tied(self, logs: Tensor) -> Tensor:
        leaders = self.graph.leaders
        return _at(logs, leaders[1]).lerp(_at(logs, leaders[0]), self.graph.share)

    def from_data(self) -> Scaling:
        """Brings the entries nearest to 1 in their logarithms (Curtis and Reid)."""
        graph, magnitudes = self.graph, self.magnitudes()
        present, logs = magnitudes.sign(), positive_or(magnitudes, 1.0).log2()

        def on_edges(nodes: Tensor) -> Tensor:
            nodes = self._tied(nodes)
            return _at(nodes, graph.ends[0]) + _at(nodes, graph.ends[1])

        def on_nodes(edges: Tensor) -> Tensor:
            nodes, size = self._per_node(edges), len(graph.share)
            first = _added(nodes * graph.share, graph.leaders[0], size)
            return first + _added(nodes * (1 - graph.share), graph.leaders[1], size)

        fit, weights = torch.zeros_like(self.scales), present
        for _ in range(_FIT_ROUNDS):
            root = positive_or(on_nodes(weights).rsqrt(), 0.0)
            fit = fit - root * conjugate_gradients(
                lambda v: root * on_nodes(weights * on_edges(root * v)),  # noqa: B023
                root * on_nodes(weights * (logs + on_edges(fit))),
                logs.ndim - 1,
                1e-3,
                _FIT_STEPS,
                may_sync=True,
            )
            weights = present / ((logs + on_edges(fit)) / _OUTLIER).square().add(1)
        return self._replace(scales=self._tied(fit.round()).exp2())

    def _pooled(self, nodes: Tensor) -> Tensor:
        for leader in self.graph.leaders:
            nodes = nodes.scatter_reduce(-1, leader.expand_as(nodes), nodes, "amax")
        return nodes

    def _known(self, sizes: Tensor) -> Tensor:
        """An entry in a cone is known no better than the largest that it depends on."""
        return self._tied(self._pooled(sizes).log2()).exp2_()

    def _sizes(self, x: Tensor, y: Tensor, magnitudes: Tensor) -> tuple[Tensor, Tensor]:
        """Of each node's entry of the solution, and the floor below which a scaled one is zero.

        Where a row's terms cancel, as in a good fit, the residual and its multiplier are tiny by
        chance. So sizes count what a small relative change of those terms would make of them.
        """
        data, n, size = self.data, x.shape[-1], self.scales.shape[-1]
        of_Q, (first, second) = self.graph.ends.tensor_split([data.Q.shape[-1]], -1)
        magnitudes = magnitudes[..., data.Q.shape[-1] :]
        point = pad(join([x, y], -1)[..., : size - 1].abs(), (0, 1))
        is_tight = (point != 0)[..., n:-1]
        point *= point > 4 * _MARGIN * self.scales
        terms = _at(point, second) * magnitudes
        rows = self._pooled(_added(terms, first, size) * self.scales) / self.scales
        inverse = pad(positive_or(is_tight / rows[..., n:-1], 0.0), (n, 1))
        shares = _at(inverse, first)
        shares = shares * magnitudes * (shares * terms < 1 - _CHANGE)  # a bound cancels nothing
        reach = positive_or(1 / _added(shares, second, size)[..., :n], 0.0)
        curvature = _added(data.Q.abs() * (of_Q[0] == of_Q[1]), of_Q[0], n)
        work, moves = (pad(t, (0, size - n)) for t in (curvature * reach**3, reach))
        moves = moves + inverse * _added(shares * _at(work, second), first, size)
        moves[..., :n] *= curvature + data.c.abs() > 0
        point += _CHANGE * moves.nan_to_num(0.0, 0.0)
        value = point[..., :-1] * join([data.c, data.b, data.h], -1).abs().nan_to_num(0.0, 0.0)
        return point, _FLOOR * positive_or(value.mean(-1, keepdim=True), 1.0).sqrt()

    @torch.no_grad()
    def from_solution(self, x: Tensor, y: Tensor) -> tuple[Scaling, Tensor]:
        """Makes each entry of x and y about as large as the terms of its own optimality condition.

        Also returns the spread of the first moves, which a factor of the objective does not change.
        """
        scales, magnitudes, (first, second) = self.scales, self.magnitudes(), self.graph.ends
        point, floor = self._sizes(x, y, magnitudes)
        moving, spreads = torch.ones_like(floor, dtype=torch.bool), []
        for _ in range(_SWEEPS):
            own = self._known(point / scales + floor)
            z = own * scales
            z[..., -1] = 1
            terms = self._per_node(_at(z, first).mul_(_at(z, second)).mul_(magnitudes))
            pull = self._pooled(terms / own)
            moves = self._tied((own / pull).log2_().nan_to_num_(0.0, 0.0, 0.0).div_(2).round_())
            scales = scales * moves.mul_(moving).exp2()
            moves[..., x.shape[-1] :].neg_()
            least, most = moves[..., :-1].aminmax(dim=-1)
            spreads.append((most - least).exp2())
            if not any_true(moving := spreads[-1][..., None] > _RESTING):
                break
        return self._replace(scales=scales), spreads[0]

    def is_unbalanced(self, x: Tensor, y: Tensor) -> Tensor:
        """Whether the forces on a variable without curvature plainly fail to cancel.

        A solve takes them for rounding if they are tiny in its units. This test has no units.
        """
        data, n, size = self.data, x.shape[-1], self.scales.shape[-1]
        of_Q, (first, second) = self.graph.ends.tensor_split([data.Q.shape[-1] + n], -1)
        entries = join(data[2:6], -1).detach().nan_to_num(0.0, 0.0, 0.0)
        y = pad(y, (n, n + 1))
        own = data.c.detach() + y[..., size - 1 : size - 1 + n]  # with the bounds' multipliers
        hair = torch.finfo(x.dtype).tiny ** 0.25  # above the multipliers that only mark a tie
        largest = self._known(y[..., :size].abs() / self.scales + hair * hair) * self.scales
        net, terms = (
            _added(_at(part, first) * factors, second, size)[..., :n]
            for part, factors in ((y, entries), (largest, entries.abs()))
        )
        is_flat = _added(data.Q.abs(), of_Q[0, :-n], n) == 0
        return (is_flat & ((net + own).abs() > _IMBALANCE * (terms + data.c.abs()) + hair)).any(-1)

    def inside_cones(self, x: Tensor) -> Tensor:
        """Keeps what a cone takes the root or logarithm of above zero, also once it is rounded."""
        data, (entry, row, column) = self.data, self.graph.lone
        if not len(entry):
            return x
        g, h = data.G.detach()[..., entry], data.h.detach()[..., row]
        margin = data.data_eps * (h / g).abs() + _MARGIN * self.scales[..., column]
        bound, inside = h / g - g.sign() * margin, x.detach()
        for holds, way in ((g > 0, "amin"), (g < 0, "amax")):
            limits = bound.where(holds & bound.isfinite(), inside[..., column])
            inside = inside.scatter_reduce(-1, column.expand_as(limits), limits, way)
        return inside + (x - x.detach())

    def cancels(self, x: Tensor) -> Tensor:
        """Whether a cone ‖w‖² ≤ 4uv that has the rows u + v and u − v loses u or v in them."""
        data, first = self.data, self.graph.alike
        rows, columns = self.graph.ends.split([part.shape[-1] for part in data[:6]], -1)[4]
        slack = pad(data.h, (x.shape[-1] + data.b.shape[-1], 1))
        slack = (slack - _added(data.G * _at(x, columns), rows, slack.shape[-1])).abs()
        total, difference = slack[..., first], slack[..., first + 1]
        return ((total - difference).abs() < _CHANGE * total).any(-1)

    def _change(self) -> Change:
        graph, n, scales = self.graph, self.data.c.shape[-1], self.scales
        offset = (scales.roll(-2, -1) / scales).log()
        mix = graph.turn.abs() + graph.shear * offset
        column, bounds = scales[..., :n], self.data.lower.shape[-1]
        row = torch.cat([scales[..., n:-1], 1 / column[..., :bounds]], -1)
        step = graph.turn + graph.shear - graph.shear.roll(1)
        turn, step, mix = [pad(part[..., n:-1], (0, bounds)) for part in (graph.turn, step, mix)]
        partner = step.long() + torch.arange(len(step), device=step.device)
        return Change(column, row, 1 + 2 * turn.clamp(max=0), mix, partner)

    def stated(self) -> tuple[SparseQPData, Change]:
        change = self._change()
        data, graph, scales = self.data, self.graph, pad(self.scales[..., :-1], (0, 1), value=1)
        ends = graph.ends.split([part.shape[-1] for part in data[:6]], -1)
        Q, c, A, b, G = [
            part * (_at(scales, own[0]) * _at(scales, own[1]))
            for part, own in zip(data[:5], ends, strict=False)
        ]
        rows, count = ends[4][0] - c.shape[-1], len(graph.places)
        if (cones := decode(data.cones)).rotated or cones.exponential:
            own, mix = change.own[rows], _at(change.mix, change.partner[rows])
            G = _added(G * own, graph.slots[0], count) + _added(G * mix, graph.slots[1], count)
            data = data._replace(G_places=graph.places, cones=cones._replace(rotated=()).code())
        around = b.shape[-1], data.lower.shape[-1]
        h = change.slack(pad(data.h, around)).narrow(-1, around[0], data.h.shape[-1])
        lower, upper = (part / change.column[..., : part.shape[-1]] for part in data[6:8])
        return SparseQPData(Q, c, A, b, G, h, lower, upper, *data[8:]), change


class Change(NamedTuple):
    """x = column·x', and s' = T(row·s), where Ts = own·s + mix·s[partner]."""

    column: Tensor
    row: Tensor
    own: Tensor
    mix: Tensor
    partner: Tensor

    def slack(self, s: Tensor) -> Tensor:
        s = s * self.row
        return self.own * s + self.mix * _at(s, self.partner).nan_to_num(0.0, 0.0, 0.0)

    def dual(self, y: Tensor) -> Tensor:
        """From scaled multipliers to the user's."""
        return self.row * (self.own * y + _at(self.mix * y, self.partner))

    def scaled_dual(self, y: Tensor) -> Tensor:
        y, other = y / self.row, self.own[self.partner]
        determinant = self.own * other - self.mix * _at(self.mix, self.partner)
        return (other * y - _at(self.mix * y, self.partner)) / determinant
