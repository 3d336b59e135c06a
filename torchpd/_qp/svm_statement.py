"""The elastic-net SVM as a piecewise problem, and the gradients of its data."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import arguments
from .._base.batch import join, largest, matvec
from .._base.host import any_true, widest_float
from .._methods.settings import Settings
from .._solution import Callback
from .._torch.solver import Named, Pair
from ..terms._losses import LABELS, are_not_signs
from .in_torch.route import is_unscheduled
from .outcome import Incoming, Outcome, Sensitivities, outer_sum
from .piecewise import Piecewise
from .routing import Sizes
from .solver import PiecewiseSolver
from .sparse.listed import Entries, Listed, array, entries_of, listed
from .subspace import Span
from .wording import Wording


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
    is_diagonal = True

    def count(self, shapes: tuple[torch.Size, ...], intercept: bool) -> Sizes:
        batch, features = arguments.batch_shape(self.batch_shapes(shapes)), shapes[0]
        samples, size = features[-2], features[-1] + int(intercept)
        return Sizes(batch, features[:-2], size, samples + size, samples)

    def faults(self, data: SVMData) -> list[tuple[Tensor, str]]:
        return [
            (are_not_signs(data.labels).any(-1), LABELS),
            (data.l1 < 0, "l1 has negative entries; pass it through softplus or exp"),
            (data.l2 < 0, "l2 has negative entries; pass it through softplus or exp"),
        ]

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

    def _span(self, data: SVMData, settings: Settings) -> Span | None:
        """The span of the samples, if the solve may be done within it."""
        if not is_unscheduled(settings) or widest_float(data.l1.device) != torch.float64:
            return None
        return None if any_true((data.l1 != 0) | ~(data.l2 > 0)) else Span.of(data.features)

    def outcome(
        self, data: SVMData, start: Pair, settings: Settings, callback: Callback | None
    ) -> Outcome:
        """Solves within the span of the samples where that is possible, and proves accurate."""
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

    def _penalties(self, data: SVMData, x: Tensor) -> Tensor:
        return data.l1 * x[..., : data.features.shape[-1]].abs().sum(-1) + self.smooth_cost(data, x)

    def image(self, data: SVMData, x: Tensor) -> Tensor:
        return self.state(data).rows(x)

    def objective(self, data: SVMData, x: Tensor) -> Tensor:
        # Rounding may leave a sample of the margin on either side. It stays there, so either does.
        return self._shortfalls(data, x).relu().mean(-1) + self._penalties(data, x)

    def lagrangian(self, data: SVMData, x: Tensor, dual: Tensor) -> Tensor:
        return (dual * self._shortfalls(data, x)).sum(-1) + self._penalties(data, x)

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
