"""Units for a cone program, from its data or from a solution, and the program in those units.

The program is seen as a graph. Its nodes are the variables, the rows of A and G, and a last one
that multiplies c, b and h; each entry of the data is an edge. Each node has a scale: x = scale·x'
for a variable, and s' = scale·s for a row's slack.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base.batch import join, positive_or, zeroed
from ..._base.host import any_true
from ..._base.krylov import conjugate_gradients
from ..qp_statement import SparseQPData, SparseQPSolver
from ..sparse.listed import array, tensor
from ..sparse.pattern import PATTERNS_KEPT
from ..units import LOG_FIT, LOG_ROUNDS
from .product import decode

_CLEARANCE = 1e-18  # of a scaled variable from the edge of its domain; below rounding
RESOLUTION = 1e-4  # the relative change of the data that an answer must be able to show
_UNIT_SWEEPS = 8
SIMILAR = 128  # units that differ by less than this factor are about as good
_UNBALANCED = 1e-2  # the share of the forces on a variable that may fail to cancel
_ZERO_SHARE = 1e-3  # of a typical scaled entry of the solution; smaller ones count as zero


class Graph(NamedTuple):
    """Where a program has data, and which scalings of its rows keep its cones.

    A leader is a node whose scale others of its cone must follow; most nodes lead themselves.
    """

    nodes: int
    ends: Tensor  # (2, edges), in the order Q, c, A, b, G, h
    leaders: Tensor  # (2, nodes); a node's scale must be a geometric mean of the scales of these
    share: Tensor  # per node, as are the next two: the weight of the first in that mean
    turn: Tensor  # 1 and −1 in the first two rows of rotated cones
    shear: Tensor  # 1 in the first row of exponential cones
    # The entry of G, the row and the variable of each row that keeps one variable in a domain.
    lone: Tensor
    alike: Tensor  # the first row of each second-order cone whose second has the same variables
    places: Tensor  # of G, once partners are mixed
    slots: Tensor  # (2, entries of G): where each adds to its own row, and to its partner's


@functools.lru_cache(PATTERNS_KEPT)
@torch.inference_mode(False)
def _graph_of(
    sizes: tuple[int, ...], entries: tuple[bytes | None, ...], code: str, device: torch.device
) -> Graph:
    """The graph of a pattern and of the cones with this code.

    `sizes` are the heights of Q, A and G, and `entries` their row-major places.
    """
    n, last, cones = sizes[0], sum(sizes), decode(code)
    ends, start = [], 0
    for height, places in zip(sizes, entries, strict=True):
        flat = np.arange(height * n) if places is None else np.frombuffer(places, np.int64)
        row, column = np.divmod(flat, n)
        ends += [[start + row, column], [start + np.arange(height), np.full(height, last)]]
        start += height
    nodes = np.arange(last + 1)
    leaders, share = np.stack([nodes, nodes]), np.full(last + 1, 0.5)
    turn, shear, signed = np.zeros((3, last + 1))
    starts = np.array(cones.starts(last))
    second, matrices, exp, power, _ = np.split(starts, np.cumsum(cones.counts()))
    heads = np.repeat(second, np.array(cones.second_order, int))
    rotated = second[list(cones.rotated)]
    # A second-order cone follows its first row, or if it is rotated its first two.
    rows = starts[0] + nodes[: len(heads)]
    leaders[:, rows] = heads, heads + np.isin(heads, rotated)
    # Entry (i, j) of a matrix follows the diagonal entries i and j.
    for first, order in zip(matrices, cones.semidefinite, strict=True):
        pairs = np.array(np.tril_indices(order))
        leaders[:, first : first + pairs.shape[1]] = first + pairs * (pairs + 3) // 2
    leaders[:, exp], leaders[:, power + 2] = exp + 1, (power, power + 1)
    leaders[:, rotated], leaders[:, rotated + 1] = rotated, rotated + 1
    share[power + 2], turn[rotated], turn[rotated + 1], shear[exp] = cones.power, 1, -1, 1
    # A leader's slack cannot be negative, so with a single variable it bounds that.
    signed[leaders[:, starts[0] : last]] = 1
    own = row + last - sizes[2]  # the node of each entry of G, the last matrix of the loop above
    (entry,) = np.nonzero(signed[own] * (np.bincount(own)[own] == 1))
    lone = np.stack([entry, row[entry], column[entry]])
    # Equal for rows with the same variables, and hardly ever for others.
    prints = np.bincount(own, np.sqrt(column + 2), last + 1)
    alike = second[prints[second] == prints[second + 1]]
    other = row + (turn[own] - shear[own - 1]).astype(int)  # the row that each one is added to
    united, slots = np.unique(np.stack([row, other]) * n + column, return_inverse=True)
    parts = np.hstack(ends), leaders, share, turn, shear, lone, alike, united, slots.reshape(2, -1)
    return Graph(last + 1, *[tensor(part, device) for part in parts])


def _at(values: Tensor, index: Tensor) -> Tensor:
    """The values at these places, which are the same for all problems."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _added(values: Tensor, index: Tensor, size: int) -> Tensor:
    """The adjoint of `_at`: for each of `size` places, the sum of the values that go there."""
    zeros = values.new_zeros(*values.shape[:-1], size)
    return zeros.scatter_add_(-1, index.expand_as(values), values)


class Rescaling(NamedTuple):
    """A cone program with a scale for each node of its graph."""

    data: SparseQPData
    graph: Graph
    scales: Tensor

    @classmethod
    def of(
        cls, data: SparseQPData, scales: Tensor | None = None, may_sync: bool = True
    ) -> Rescaling:
        """Without `scales`, in the user's units."""
        if not may_sync:  # the places of a dense matrix need not be read
            Q, A, G = [SparseQPSolver().matrix(data, name).flatten(-2) for name in "QAG"]
            data = data._replace(Q=Q, A=A, G=G, Q_places=None, A_places=None, G_places=None)
        sizes = tuple([part.shape[-1] for part in (data.c, data.b, data.h)])
        given = data.Q_places, data.A_places, data.G_places
        places = tuple([own if own is None else array(own).tobytes() for own in given])
        graph = _graph_of(sizes, places, data.cones, data.c.device)
        ones = data.c.new_ones(*[1] * (data.c.ndim - 1), graph.nodes)
        return cls(data, graph, ones if scales is None else scales)

    def _entries(self) -> Tensor:
        """The value of each edge, with zeros for those that are not finite."""
        return join(self.data.edges(), -1).detach().nan_to_num_(0.0, 0.0, 0.0)

    def _summed(self, values: Tensor, nodes: Tensor) -> Tensor:
        """For each node, the sum of the values that belong to it."""
        return _added(values, nodes, self.graph.nodes)

    def _per_node(self, edges: Tensor) -> Tensor:
        """For each node, the sum of the values on its edges."""
        first, second = self.graph.ends
        return self._summed(edges, first) + self._summed(edges, second)

    def _tied(self, logs: Tensor) -> Tensor:
        """Logarithms of scales that keep the cones: each node gets the mean of its leaders'."""
        first, second = self.graph.leaders
        return _at(logs, second).lerp(_at(logs, first), self.graph.share)

    def _pooled(self, sizes: Tensor) -> Tensor:
        """Each leader gets the largest size among the nodes that follow it."""
        for leader in self.graph.leaders:
            sizes = sizes.scatter_reduce(-1, leader.expand_as(sizes), sizes, "amax")
        return sizes

    def _known(self, sizes: Tensor) -> Tensor:
        """Sizes raised within each cone, where an entry is known no better than the largest."""
        return self._tied(self._pooled(sizes).log2()).exp2_()

    def spread(self, logs: Tensor) -> Tensor:
        """By what factor these changes of the scales differ; a factor of the objective is none."""
        of_x, of_rows = logs[..., :-1].tensor_split([self.data.c.shape[-1]], -1)
        least, most = torch.cat([of_x, -of_rows], -1).aminmax(dim=-1)
        return (most - least).exp2()

    def from_data(self) -> Rescaling:
        """Units that bring the entries nearest to 1 in their logarithms (Curtis and Reid)."""
        graph, magnitudes = self.graph, self._entries().abs_()
        present, logs = magnitudes.sign(), positive_or(magnitudes, 1.0).log2()

        def on_edges(nodes: Tensor) -> Tensor:
            """What these logarithms of scales add to those of the entries."""
            nodes = self._tied(nodes)
            return _at(nodes, graph.ends[0]) + _at(nodes, graph.ends[1])

        def on_nodes(edges: Tensor) -> Tensor:
            """The adjoint of `on_edges`."""
            nodes, (first, second) = self._per_node(edges), graph.leaders
            to_first = nodes * graph.share
            return self._summed(to_first, first) + self._summed(nodes - to_first, second)

        def fitted(misses: Tensor, weights: Tensor) -> Tensor:
            """The logarithms of scales that explain the misses best, by weighted least squares."""
            root = positive_or(on_nodes(weights).rsqrt(), 0.0)
            return root * conjugate_gradients(
                lambda v: root * on_nodes(weights * on_edges(root * v)),
                root * on_nodes(weights * misses),
                logs.ndim - 1,
                1e-3,
                LOG_ROUNDS,
                may_sync=True,
            )

        misses = logs + on_edges(fit := -fitted(logs, present))
        # A second pass gives little weight to the entries that the first could not bring near 1.
        fit = fit - fitted(misses, present / ((misses / LOG_FIT).square() + 1))
        return self._replace(scales=self._tied(fit.round()).exp2())

    def _sizes(self, x: Tensor, y: Tensor, magnitudes: Tensor) -> tuple[Tensor, Tensor]:
        """The size of each node's entry of (x, y), and the floor below which a scaled one is zero.

        Where a row's terms cancel, as in a good fit, the residual and its multiplier are tiny by
        chance. So sizes count what a small relative change of those terms would make of them.
        """
        (data, graph, scales), n = self, x.shape[-1]
        of_Q, (first, second) = graph.ends.tensor_split([data.Q.shape[-1]], -1)
        magnitudes = magnitudes[..., data.Q.shape[-1] :]
        point = pad(join([x, y], -1)[..., : graph.nodes - 1].abs(), (0, 1))
        is_tight = (point != 0)[..., n:-1]
        point *= point > 4 * _CLEARANCE * scales
        terms = _at(point, second) * magnitudes
        rows = self._pooled(self._summed(terms, first) * scales) / scales
        inverse = pad(positive_or(is_tight / rows[..., n:-1], 0.0), (n, 1))
        # The share of its row by which a unit move of a variable changes a tight row.
        shares = _at(inverse, first)
        shares = shares * magnitudes * (shares * terms < 1 - RESOLUTION)  # a bound cancels nothing
        # How far each variable moves if its rows change by their whole terms.
        reach = positive_or(1 / self._summed(shares, second), 0.0)
        reach[..., n:] = 0
        curvature = self._summed(data.Q.abs() * (of_Q[0] == of_Q[1]), of_Q[0])
        # A multiplier moves by the force with which the variables' curvature resists that.
        moves = reach + inverse * self._summed(shares * _at(curvature * reach**3, second), first)
        moves[..., :n] *= curvature[..., :n] + data.c.abs() > 0
        point += RESOLUTION * moves.nan_to_num(0.0, 0.0)
        value = point[..., :-1] * zeroed(join([data.c, data.b, data.h], -1)).abs()
        return point, _ZERO_SHARE * positive_or(value.mean(-1, keepdim=True), 1.0).sqrt()

    @torch.no_grad()
    def from_solution(self, x: Tensor, y: Tensor) -> tuple[Rescaling, Tensor]:
        """Units in which each entry of x and y is as large as the terms of its own condition.

        Also returns the `spread` of the first sweep, which says how ill the present units suit.
        """
        scales, magnitudes, (first, second) = self.scales, self._entries().abs_(), self.graph.ends
        point, floor = self._sizes(x, y, magnitudes)
        moving, spreads = floor > 0, []
        for _ in range(_UNIT_SWEEPS):
            own = self._known(point / scales + floor)
            z = own * scales
            z[..., -1] = 1
            terms = self._per_node(_at(z, first).mul_(_at(z, second)).mul_(magnitudes))
            imbalance = (own / self._pooled(terms / own)).log2_().nan_to_num_(0.0, 0.0, 0.0)
            moves = self._tied(imbalance.div_(2).round_()).mul_(moving)
            scales = scales * moves.exp2()
            spreads.append(self.spread(moves))
            if not any_true(moving := spreads[-1][..., None] > SIMILAR):
                break
        return self._replace(scales=scales), spreads[0]

    def is_unbalanced(self, x: Tensor, y: Tensor) -> Tensor:
        """Whether the forces on a variable without curvature plainly fail to cancel.

        A solve takes them for rounding if they are tiny in its units. This test has no units.
        """
        (data, graph, scales), n = self, x.shape[-1]
        start = data.Q.shape[-1] + n  # of the rows' edges
        (first, second), entries = graph.ends[:, start:], self._entries()[..., start:]
        y, of_bounds = pad(y, (n, n + 1)).tensor_split([graph.nodes - 1], -1)
        hair = torch.finfo(x.dtype).tiny ** 0.25  # above the multipliers that only mark a tie
        largest = self._known(pad(y, (0, 1)).abs() / scales + hair * hair) * scales
        net, terms = (
            self._summed(_at(part, first) * factors, second)[..., :n]
            for part, factors in ((y, entries), (largest, entries.abs()))
        )
        excess = (net + data.c + of_bounds[..., :n]).abs() - _UNBALANCED * (terms + data.c.abs())
        is_flat = _added(data.Q.abs(), self._ends()[0][0], n) == 0
        return (is_flat & (excess > hair)).any(-1)

    def inside_cones(self, x: Tensor) -> Tensor:
        """x with what a cone takes the root or logarithm of kept above zero, even when rounded."""
        data, (entry, row, column) = self.data, self.graph.lone
        if not len(entry):
            return x
        g, inside = data.G.detach()[..., entry], x.detach()
        edge = data.h.detach()[..., row] / g
        bound = edge - g.sign() * (
            data.data_eps * edge.abs() + _CLEARANCE * self.scales[..., column]
        )
        for holds, way in ((g > 0, "amin"), (g < 0, "amax")):
            limits = bound.where(holds & bound.isfinite(), inside[..., column])
            inside = inside.scatter_reduce(-1, column.expand_as(limits), limits, way)
        return inside + (x - x.detach())

    def _ends(self) -> Sequence[Tensor]:
        """The two nodes of each entry of Q, c, A, b, G and h."""
        return self.graph.ends.split([part.shape[-1] for part in self.data.edges()], -1)

    def cancels(self, x: Tensor) -> Tensor:
        """Whether a cone ‖w‖² ≤ 4uv that has the rows u + v and u − v loses u or v in them."""
        data, first, (*_, (rows, columns), _) = self.data, self.graph.alike, self._ends()
        slack = pad(data.h, (x.shape[-1] + data.b.shape[-1], 1))
        slack = (slack - self._summed(data.G * _at(x, columns), rows)).abs()
        total, difference = slack[..., first], slack[..., first + 1]
        return ((total - difference).abs() < RESOLUTION * total).any(-1)

    def _change(self) -> Change:
        """The change of variables and rows that these scales stand for."""
        (data, graph, scales), n = self, self.data.c.shape[-1]
        # An exponential cone's first row gains its second, times the log of the last one's scale.
        mix = graph.turn.abs() + graph.shear * (scales.roll(-2, -1) / scales).log()
        column, bounds = scales[..., :n], data.lower.shape[-1]
        row = torch.cat([scales[..., n:-1], 1 / column[..., :bounds]], -1)
        step = graph.turn + graph.shear - graph.shear.roll(1)  # from a row to its partner
        turn, step, mix = [pad(part[..., n:-1], (0, bounds)) for part in (graph.turn, step, mix)]
        partner = step.long() + torch.arange(len(step), device=step.device)
        return Change(column, row, 1 + 2 * turn.clamp(max=0), mix, partner)

    def stated(self) -> tuple[SparseQPData, Change]:
        """The program in these units, with its rotated cones turned, and the change to it."""
        data, graph, change, ends = self.data, self.graph, self._change(), self._ends()
        scales = pad(self.scales[..., :-1], (0, 1), value=1)
        Q, c, A, b, G = [
            part * (_at(scales, first) * _at(scales, second))
            for part, (first, second) in zip(data.edges()[:-1], ends, strict=False)
        ]
        if (cones := decode(data.cones)).rotated or cones.exponential:
            (*_, (nodes, _), _), (own, partners), count = ends, graph.slots, len(graph.places)
            rows = nodes - c.shape[-1]
            mixed = G * _at(change.mix, change.partner[rows])
            G = _added(G * change.own[rows], own, count) + _added(mixed, partners, count)
            data = data._replace(G_places=graph.places, cones=cones._replace(rotated=()).code())
        around = b.shape[-1], data.lower.shape[-1]
        h = change.slack(pad(data.h, around)).narrow(-1, around[0], data.h.shape[-1])
        column = change.column[..., : around[1]]
        bounds = data.lower / column, data.upper / column
        return SparseQPSolver().with_tensors(data, (Q, c, A, b, G, h, *bounds)), change


class Change(NamedTuple):
    """x = column·x', and s' = T(row·s), where Ts = own·s + mix·s[partner]."""

    column: Tensor
    row: Tensor
    own: Tensor
    mix: Tensor
    partner: Tensor

    def slack(self, s: Tensor) -> Tensor:
        """From the user's slacks to scaled ones. Gradients by the multipliers change alike."""
        s = s * self.row
        return self.own * s + self.mix * zeroed(_at(s, self.partner))

    def dual(self, y: Tensor) -> Tensor:
        """From scaled multipliers to the user's."""
        return self.row * (self.own * y + _at(self.mix * y, self.partner))

    def scaled_dual(self, y: Tensor) -> Tensor:
        """From the user's multipliers to scaled ones."""
        y, other = y / self.row, self.own[self.partner]
        determinant = self.own * other - self.mix * _at(self.mix, self.partner)
        return (other * y - _at(self.mix * y, self.partner)) / determinant
