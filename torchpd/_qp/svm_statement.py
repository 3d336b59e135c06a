"""The elastic-net SVM as a piecewise problem, and the gradients of its data."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple, cast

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
from .outcome import Outcome, Sensitivities, outer_sum
from .piecewise import Piecewise
from .routing import Sizes
from .solver import PiecewiseSolver
from .sparse.listed import Entries, Listed, array, entries_of, listed
from .subspace import Span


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
    ridge = "l2 > 0, and a constant feature in place of the intercept"
    leaner = 'use LADMM(method="linearized") with the features as C and the hinge as a terms.Prox'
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
        features, labels, l1, l2 = data[:4]
        penalized = features.new_ones(features.shape[-1])
        if data.intercept:
            features = pad(features, (0, 1), value=1.0)
            penalized = pad(penalized, (0, 1))
        zeros = torch.zeros_like(penalized)
        meaningless = (labels.abs() != 1).any(-1) | (l1 < 0) | (l2 < 0)
        margin = torch.ones_like(labels)
        return Piecewise(
            Q=l2.clamp(min=0)[..., None, None] * penalized,
            C=features,
            c=torch.where(meaningless.unsqueeze(-1), math.nan, zeros),
            lower=join([torch.where(labels > 0, margin, -math.inf), zeros], -1),
            upper=join([torch.where(labels > 0, math.inf, -margin), zeros], -1),
            cap=join([margin / labels.shape[-1], l1.unsqueeze(-1) * penalized], -1),
        )

    def listed(self, data: SVMData) -> Listed:
        Q, C, *vectors, _ = self.state(self._widened(data))
        diagonal = Entries(np.arange(Q.shape[-1]) * (Q.shape[-1] + 1), array(Q[..., 0, :]))
        c, lower, upper, cap = (array(cast(Tensor, vector)) for vector in vectors)
        return listed(diagonal, entries_of(array(C)), C.shape[-2], c, lower, upper, cap)

    def _completed(self, data: SVMData, start: Pair) -> Pair:
        """With the multipliers of |x|, which follow from the samples' own."""
        if start.x is None or start.dual is None:
            return start
        (samples, size), l1 = data.features.shape[-2:], data.l1.detach().unsqueeze(-1)
        y, x = start.dual[..., :samples], start.x[..., :size]
        of_x = torch.where(x == 0, -matvec(data.features.detach().mT, y), x.sign() * l1)
        return start._replace(dual=pad(torch.cat([y, of_x], -1), (0, int(data.intercept))))

    def _span(self, data: SVMData, settings: Settings) -> Span | None:
        if not is_unscheduled(settings) or widest_float(data.l1.device) != torch.float64:
            return None
        return None if any_true((data.l1 != 0) | ~(data.l2 > 0)) else Span.of(data.features)

    def outcome(
        self,
        data: SVMData,
        sizes: Sizes,
        start: Pair,
        settings: Settings,
        callback: Callback | None,
    ) -> Outcome:
        span = None if callback else self._span(data, settings)
        if span is None:
            return super().outcome(data, sizes, self._completed(data, start), settings, callback)
        small, samples = data._replace(features=span.coordinates), sizes.duals
        fewer = self.sizes(small)
        x = None if start.x is None else span.project(start.x.double())
        y = None if start.dual is None else start.dual[..., : fewer.rows]
        solution, _, saved = super().outcome(small, fewer, Pair(x, y), settings, None)
        x, coordinates = span.expand(solution.x), solution.x[..., :samples]
        scores = matvec(span.features, x[..., : span.features.shape[-1]])
        error = largest(scores - matvec(span.coordinates, coordinates))
        if any_true(error > settings.tol * largest(scores).clamp(min=1)):
            return super().outcome(data, sizes, start, settings, None)
        y, held = (
            pad(t[..., :samples], (0, sizes.variables)) for t in (solution.dual, saved["held"])
        )
        return Outcome(solution._replace(x=x, dual=y), None, {"held": held})

    def sensitivities(
        self,
        data: SVMData,
        x: Tensor,
        saved: Named,
        grads: tuple[Tensor, Tensor],
        settings: Settings,
        of_matrix: bool,
    ) -> Sensitivities:
        if (span := self._span(data, settings)) is None:
            return super().sensitivities(data, x, saved, grads, settings, of_matrix)
        small, samples = data._replace(features=span.coordinates), data.labels.shape[-1]
        rows, inside = self.sizes(small).rows, span.project(grads[0])
        held, grad_y = saved["held"][..., :rows], grads[1][..., :rows]
        found = super().sensitivities(
            small, span.project(x), {"held": held}, (inside, grad_y), settings, of_matrix
        )
        ridge = data.l2.unsqueeze(-1)  # alone resists a move out of the span
        u = span.expand(found.u - inside / ridge) + grads[0] / ridge
        return found._replace(x=x, u=u, cap_gradient=pad(-x.sign() * u, (samples, 0)))

    def signed(self, data: SVMData, y: Tensor) -> Tensor:
        return -data.labels.detach().sign() * y

    def _margins(self, data: SVMData, x: Tensor) -> Tensor:
        size = data.features.shape[-1]
        scores = matvec(data.features, x[..., :size]) + x[..., size:].sum(-1, keepdim=True)
        return data.labels * scores

    def _penalties(self, data: SVMData, x: Tensor) -> Tensor:
        x = x[..., : data.features.shape[-1]]
        return data.l1 * x.abs().sum(-1) + data.l2 / 2 * x.square().sum(-1)

    def objective(self, data: SVMData, x: Tensor) -> Tensor:
        # Rounding may leave a sample of the margin on either side. It stays there, so either does.
        return (1 - self._margins(data, x)).relu().mean(-1) + self._penalties(data, x)

    def lagrangian(self, data: SVMData, x: Tensor, dual: Tensor) -> Tensor:
        return (dual * (1 - self._margins(data, x))).sum(-1) + self._penalties(data, x)

    def active(self, data: SVMData, held: Tensor) -> Tensor:
        return self.state(data).active(held)

    def capped(self, data: SVMData, x: Tensor, held: Tensor) -> Tensor:
        sides = torch.where(held != 0, held, pad(x, (data.labels.shape[-1], 0))).sign()
        return sides * cast(Tensor, self.state(data).cap)

    def coupled(self, data: SVMData, x: Tensor, y: Tensor, sides: Tensor) -> Tensor:
        problem = self.state(data)
        misses = problem.rows(x) - pad(data.labels, (0, x.shape[-1]))
        return (x * problem.curvature(x)).sum(-1) / 2 + (y * misses).sum(-1)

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
