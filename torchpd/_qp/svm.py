"""`ElasticNetSVM`: as a piecewise problem, the gradients of its data, and its arguments."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import Unpack

from .._base import arguments, linalg
from .._base.batch import eps_of, join, largest, matvec
from .._base.host import any_true, widest_float
from .._base.structure import fitted
from .._methods.settings import Settings
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.entry import entry
from .._torch.layer import Layer
from .._torch.options import Options
from .._torch.solver import Named, Pair
from ..terms._losses import LABELS, are_not_signs
from .judging import SOLVE_ULPS
from .outcome import Incoming, Outcome, Sensitivities, outer_sum
from .piecewise import Piecewise
from .solver import PiecewiseSolver, require_scan, run_piecewise
from .sparse.listed import Entries, Listed, array, entries_of, listed
from .wording import Wording

_WIDE = 2  # features per sample from which the change of basis pays
# Of the Gram matrix's largest eigenvalue. A smaller one that is above rounding would lose accuracy.
_CLEAR = 1e-5


class SampleSpan(NamedTuple):
    """The span of the samples, in which the weights lie if there is no l1 term.

    Its orthonormal basis is featuresᵀ·mix, which is never formed.
    """

    features: Tensor
    mix: Tensor
    coordinates: Tensor  # of the samples

    @classmethod
    def of(cls, features: Tensor) -> SampleSpan | None:
        """None if the change of basis would not pay, or would not be accurate."""
        if features.shape[-1] < _WIDE * features.shape[-2]:
            return None
        features = features.double()
        gram = features @ features.mT
        if any_true(~gram.isfinite()):
            return None
        values, vectors = linalg.eigh(gram)
        clear = values > _CLEAR * values[..., -1:]
        if any_true(~clear & (values > SOLVE_ULPS * eps_of(gram) * values[..., -1:])):
            return None
        lengths = torch.where(clear, values, 1).sqrt().unsqueeze(-2)
        vectors = vectors * clear.unsqueeze(-2)
        return cls(features, vectors / lengths, vectors * lengths)

    def project(self, weights: Tensor) -> Tensor:
        """The coordinates of weights in this basis. An intercept after them is kept."""
        size = self.features.shape[-1]
        inside = matvec(self.mix.mT, matvec(self.features, weights[..., :size].double()))
        return torch.cat([inside, weights[..., size:]], -1)

    def expand(self, coordinates: Tensor) -> Tensor:
        """The weights that have these coordinates. An intercept after them is kept."""
        size = self.mix.shape[-1]
        weights = matvec(self.features.mT, matvec(self.mix, coordinates[..., :size]))
        return torch.cat([weights, coordinates[..., size:]], -1)


class SVMData(NamedTuple):
    features: Tensor
    labels: Tensor
    l1: Tensor
    l2: Tensor
    data_eps: float
    intercept: bool
    cones, smoothing = "", 0.0  # type: ignore[misc]


class SVMSolver(PiecewiseSolver[SVMData]):
    """A sample's hinge is a capped bound on its score, and |x| a capped bound at zero."""

    name, layer, problem = "elastic_net_svm", "ElasticNetSVM", SVMData
    own_ndims = {"features": 2, "labels": 1, "l1": 0, "l2": 0}
    words = Wording(
        layer,
        "l2 > 0, and a constant feature in place of the intercept",
        'use LADMM(method="linearized") with the features as C and the hinge as a terms.Prox',
    )
    matrices, is_diagonal = ["features"], True

    def count(self, data: SVMData) -> tuple[int, int, int]:
        samples, size = data.labels.shape[-1], data.features.shape[-1] + int(data.intercept)
        return size, samples + size, samples

    def state(self, data: SVMData) -> Piecewise:
        features, labels, l1, l2, _, intercept = data
        penalized = pad(features.new_ones(features.shape[-1]), (0, int(intercept)))
        zeros, margin = torch.zeros_like(penalized), torch.ones_like(labels)
        meaningless = (labels.abs() != 1).any(-1) | (l1 < 0) | (l2 < 0)
        return Piecewise(
            Q=l2.clamp(min=0)[..., None, None] * penalized,
            C=pad(features, (0, 1), value=1.0) if intercept else features,
            c=torch.where(meaningless.unsqueeze(-1), math.nan, zeros),
            lower=join([margin.where(labels > 0, -math.inf), zeros], -1),
            upper=join([torch.where(labels > 0, math.inf, -margin), zeros], -1),
            cap=join([margin / labels.shape[-1], l1.unsqueeze(-1) * penalized], -1),
        )

    limits = state

    def listed(self, data: SVMData) -> Listed:
        Q, C, c, lower, upper, cap = map(array, self.state(self.widened(data))[:-1])  # type: ignore
        diagonal = Entries(np.arange(Q.shape[-1]) * (Q.shape[-1] + 1), Q[..., 0, :])
        return listed(diagonal, entries_of(C), C.shape[-2], c, lower, upper, cap)

    def _span(self, data: SVMData, settings: Settings) -> SampleSpan | None:
        """The span of the samples, if the solve may be done within it."""
        if not settings.may_reroute or widest_float(data.l1.device) != torch.float64:
            return None
        return None if any_true((data.l1 != 0) | ~(data.l2 > 0)) else SampleSpan.of(data.features)

    def outcome(
        self, data: SVMData, start: Pair, settings: Settings, callback: Callback | None
    ) -> Outcome:
        """Solves within the span of the samples where that is possible, and proves accurate."""
        if settings.tol:  # else nothing is read from the device, and `state` turns these into NaN
            advice = "has negative entries; pass it through softplus or exp"
            negative = [(data.l1 < 0, f"l1 {advice}"), (data.l2 < 0, f"l2 {advice}")]
            arguments.refuse_faults([(are_not_signs(data.labels), LABELS), *negative])
        x, y = start
        if not callback and (span := self._span(data, settings)):
            small, samples = data._replace(features=span.coordinates), data.labels.shape[-1]
            rows = self.sizes(small).rows
            inside = Pair(x if x is None else span.project(x), y if y is None else y[..., :rows])
            found, _, saved = super().outcome(small, inside, settings, None)
            weights = span.expand(found.x)
            scores = matvec(span.features, weights[..., : span.features.shape[-1]])
            error = largest(scores - matvec(span.coordinates, found.x[..., :samples]))
            if not any_true(error > settings.tol * largest(scores).clamp(min=1)):
                held = pad(saved["held"][..., :samples], (0, weights.shape[-1]))
                return Outcome(found._replace(x=weights), None, {"held": held})
        if x is not None and y is not None:  # the layer's dual lacks the multipliers of |x|
            with torch.no_grad():
                start = Pair(x, self.state(data).completed(x, y))
        return super().outcome(data, start, settings, callback)

    def sensitivities(self, data: SVMData, incoming: Incoming, settings: Settings) -> Sensitivities:
        if (span := self._span(data, settings)) is None:
            return super().sensitivities(data, incoming, settings)
        x, y, status, _, (grad_x, grad_y), of_matrix = incoming
        small = data._replace(features=span.coordinates)
        rows, inside = self.sizes(small).rows, span.project(grad_x)
        grads = inside, grad_y[..., :rows]
        incoming = Incoming(span.project(x), y[..., :rows], status, {}, grads, of_matrix)
        found = super().sensitivities(small, incoming, settings)
        ridge = data.l2.unsqueeze(-1)  # alone resists a move out of the span
        u = span.expand(found.u - inside / ridge) + grad_x / ridge
        return found._replace(x=x, u=u, cap_gradient=pad(-x.sign() * u, (data.labels.shape[-1], 0)))

    def signed(self, data: SVMData, y: Tensor) -> Tensor:
        return -data.labels.detach().sign() * y

    def _shortfalls(self, data: SVMData, x: Tensor) -> Tensor:
        """By how much each sample's margin is less than 1."""
        size = data.features.shape[-1]
        scores = matvec(data.features, x[..., :size]) + x[..., size:].sum(-1, keepdim=True)
        return 1 - data.labels * scores

    def smooth_cost(self, data: SVMData, x: Tensor) -> Tensor:
        return data.l2 / 2 * x[..., : data.features.shape[-1]].square().sum(-1)

    def image(self, data: SVMData, x: Tensor) -> Tensor:
        return self.state(data).rows(x)

    def objective(self, data: SVMData, x: Tensor) -> Tensor:
        # Rounding may leave a sample of the margin on either side. It stays there, so either does.
        return self.lagrangian(
            data, x, (self._shortfalls(data, x) > 0).to(x) / data.labels.shape[-1]
        )

    def lagrangian(self, data: SVMData, x: Tensor, dual: Tensor) -> Tensor:
        l1_term = data.l1 * x[..., : data.features.shape[-1]].abs().sum(-1)
        return (dual * self._shortfalls(data, x)).sum(-1) + l1_term + self.smooth_cost(data, x)

    def data_gradients(self, data: SVMData, found: Sensitivities, needs: Collection[str]) -> Named:
        samples, size = data.features.shape[-2:]
        x, u = found.x[..., :size], found.u[..., :size]
        gradients = {"l1": found.cap_gradient[..., samples : samples + size].sum(-1)}
        if "features" in needs:
            left = -torch.stack([found.y[..., :samples], found.v[..., :samples]], -2)
            gradients["features"] = outer_sum(
                left, torch.stack([u, x], -2), data.features.shape[:-2]
            )
        return gradients | {"l2": -(u * x).sum(-1)}


_SOLVER = SVMSolver()
_op = SolverOp(_SOLVER, op_arguments(SVMSolver.name))


def stated_svm(
    features: Tensor, labels: Tensor, l1: float | Tensor, l2: float | Tensor, intercept: bool
) -> tuple[SolverOp[SVMData], SVMData, torch.dtype]:
    """Checks the arguments, and returns the op, its data and the result's dtype."""
    arguments.real_tensor("features", features, 2, "(..., samples, features)")
    arguments.real_tensor("labels", labels, 1, "(..., samples)")
    if labels.shape[-1] != features.shape[-2] or features.shape[-2] == 0 or features.shape[-1] == 0:
        raise ValueError(
            "features must have shape (..., m, p) and labels (..., m), with m, p >= 1; got "
            f"{tuple(features.shape)} and {tuple(labels.shape)}"
        )
    l1, l2 = arguments.coefficient("l1", l1), arguments.coefficient("l2", l2)
    given = {"features": features, "labels": labels, "l1": l1, "l2": l2}
    device = arguments.common_device({k: t for k, t in given.items() if isinstance(t, Tensor)})
    dtype = arguments.result_dtype({"features": features})
    working = arguments.working_dtype(dtype)
    l1, l2 = [arguments.as_tensor(penalty, working, device) for penalty in (l1, l2)]
    plain = torch.finfo(dtype).eps, arguments.flag("intercept", intercept)
    data = SVMData(features, labels.detach(), l1, l2, *plain)
    rank = len(_SOLVER.sizes(data).batch)
    require_scan(_SOLVER.words, [features.shape], features)

    def aligned(part: Tensor, own: int) -> Tensor:
        """The tensor in the working dtype, with as many batch dimensions as any."""
        return fitted(part, (1,) * (rank + own - part.ndim) + tuple(part.shape), working, device)

    return _op, _SOLVER.mapped(data, aligned), dtype


class ElasticNetSVM(Layer):
    """Minimizes mean(max(0, 1 − labels·(features x))) + l1·‖x‖₁ + l2/2·‖x‖².

    Args:
        l1: A number, or a tensor with one entry per problem.
        l2: Likewise.
        intercept: Add an unpenalized offset, returned as the last entry of x.
        learn_l1: Make `l1` trainable; it stays positive.
        learn_l2: Likewise.
        **options: The options of every layer.
    """

    _coefficients = ("l1", "l2")
    _checks = {"intercept": arguments.flag}

    def __init__(
        self,
        l1: float | Tensor,
        l2: float | Tensor,
        *,
        intercept: bool = False,
        learn_l1: bool = False,
        learn_l2: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        self.intercept, self.learn_l1, self.learn_l2 = intercept, learn_l1, learn_l2
        self._hold("l1", l1, learn_l1)
        self._hold("l2", l2, learn_l2)

    def _own_ndim(self, argument: str) -> int:
        return _SOLVER.own_ndims.get(argument, 0)

    def forward(
        self,
        features: Tensor,
        labels: Tensor,
        *,
        l1: float | Tensor | None = None,
        l2: float | Tensor | None = None,
    ) -> Tensor:
        """The weights (..., p), for features (..., m, p) and labels (..., m) of ±1."""
        return self.solve(features, labels, l1=l1, l2=l2).x

    @entry
    def solve(
        self,
        features: Tensor,
        labels: Tensor,
        *,
        l1: float | Tensor | None = None,
        l2: float | Tensor | None = None,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The weights with their status, and one dual in [0, 1/m] per sample."""
        l1, l2 = self.l1 if l1 is None else l1, self.l2 if l2 is None else l2
        stated = stated_svm(features, labels, l1, l2, self.intercept)
        return run_piecewise(*stated, self._options(), warm_start, callback)
