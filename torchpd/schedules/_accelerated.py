"""Growing penalties: Theorem 2.6 for Algorithm 1 and Theorem 2.9 for Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Iterator

from torch import Tensor

from .._base.batch import Scalar
from ._rule import (
    SLACK,
    Count,
    Facts,
    Metric,
    Objection,
    Schedule,
    Step,
    TheoremRule,
    eigenvalue_range,
)


class Accelerated(Schedule):
    """Parameters that change with the iteration k, for the rate 1/t².

    LALM: α = 2/(k+1), γ_k = k·gamma, β_k = k·beta, P_k = eta/k.
    LADMM (needs g + h strongly convex): β_k = γ_k = (k+1)·gamma, P_k = P/(k+1),
    Q_k = (k+1)(Q − gamma·CᵀC) + L_h.

    Args:
        gamma: Growth of the dual step. Default: chosen from the problem.
        beta: LALM only: growth of the penalty, at least gamma/2. Default: `gamma`.
        eta: LALM only: at least 2·L_f, the default.
        P: LADMM only: a number or a matrix. Default: 0.
        Q: LADMM only: a number or a matrix between gamma·CᵀC and half the modulus. Default:
            gamma·CᵀC for an exact z-update and gamma·‖C‖² for a linearized one.
        restart: "adaptive", a period or None; "auto" is adaptive unless gamma, beta or Q is given.
    """

    eta: float | None

    def __init__(
        self,
        *,
        gamma: float | None = None,
        beta: float | None = None,
        eta: float | None = None,
        P: float | Tensor | None = None,
        Q: float | Tensor | None = None,
        restart: str | int | None = "auto",
    ) -> None:
        self._configure(restart, P, Q, gamma=gamma, beta=beta, eta=eta)

    def _bind(self, facts: Facts) -> TheoremRule:
        return (_LALMRule if facts.algorithm == "LALM" else _LADMMRule)(self, facts)


class _LALMRule(TheoremRule):
    """The steps of Theorem 2.6."""

    answers_with_mean = True

    def __init__(self, schedule: Accelerated, facts: Facts) -> None:
        super().__init__(schedule, facts)
        schedule._refuse("LALM", "P", "Q")
        self.eta = schedule.eta

    def step(self, total: Count, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        alpha, gamma = 2 / (age + 1), age * penalty
        beta = self.stiffness * gamma
        metric = Metric(beta, (self.eta or 2 * lipschitz) / age)
        return Step(beta, gamma, (metric,), averaging=alpha, alpha=alpha)

    def faults(self) -> Iterator[Objection]:
        yield self.stiffness < 0.5, "Theorem 2.6 needs beta >= gamma / 2; raise beta"
        lipschitz = self.facts.blocks[0].lipschitz
        if self.eta and lipschitz is not None:
            yield SLACK * self.eta < 2 * lipschitz, "Theorem 2.6 needs eta >= 2 * L_f; raise eta"


class _LADMMRule(TheoremRule):
    """The steps of Theorem 2.9. `z` holds the facts of the last block, which is strongly convex."""

    def __init__(self, schedule: Accelerated, facts: Facts) -> None:
        super().__init__(schedule, facts, tuned=schedule.Q is not None)
        schedule._refuse("Algorithm 2", "beta", "eta")
        self.P, self.Q, self.gamma = schedule.P, schedule.Q, schedule.gamma
        self.z = z = facts.blocks[-1]
        if self.gamma is None and self.Q is not None:
            self.penalty = eigenvalue_range(self.Q)[0] / z.squared_norm
        elif self.gamma is None:
            # Linearized, half the allowed growth is fastest on TV problems over all weights.
            self.penalty = z.modulus / (4 if facts.linearized[-1] else 2) / z.squared_norm

    def step(self, total: Count, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        growth = age + 1
        beta = growth * penalty
        if self.Q is None:
            metrics = [self._augmented(-1, beta, lipschitz, 0.0)]
        else:
            identity, matrix = self._split(-1, 0.0)
            metrics = [Metric(None, growth * identity + lipschitz, growth * matrix)]
        if len(self.facts.blocks) == 2:
            identity, matrix = self._split(0, 0.0)
            shrunk = (identity and identity / growth, matrix and matrix / growth)
            metrics.insert(0, Metric(beta, *shrunk))
        # The theorem's mean weighs iterate k in proportion to k + k0 + 1.
        offset = 1 + 2 * (lipschitz - self.z.smooth_modulus) / self.z.modulus
        k0 = offset.ceil() if isinstance(offset, Tensor) else math.ceil(offset)
        return Step(beta, beta, tuple(metrics), 2 * (growth + k0) / (age * (age + 2 * k0 + 3)))

    def fixed_identity(self, index: int) -> Scalar | None:
        if index < len(self.facts.blocks) - 1:
            return 0.0 if self.P is None else None
        return self.z.lipschitz if self.Q is None else None

    def faults(self) -> Iterator[Objection]:
        yield (
            self.z.modulus <= 0,
            "Accelerated needs a strongly convex objective here (Theorem 2.9: g + h in LADMM), "
            "and the terms declare no modulus above zero; use Constant or the default schedule",
        )
        if self.P is not None:
            yield eigenvalue_range(self.P)[0] < 0, "P must be positive semidefinite"
        needed = (self.gamma or 0.0) * self.z.squared_norm
        largest = needed if self.Q is None else eigenvalue_range(self.Q)[1]
        yield (
            largest > SLACK * self.z.modulus / 2,
            "Theorem 2.9 needs gamma * |C|^2 and Q to be at most half the strong convexity "
            "modulus; lower gamma or Q",
        )
        if self.Q is not None:
            too_small = (SLACK * largest < needed) | (eigenvalue_range(self.Q)[0] <= 0)
            yield too_small, "Theorem 2.9 needs Q >= gamma * C'C > 0; raise Q or lower gamma"
