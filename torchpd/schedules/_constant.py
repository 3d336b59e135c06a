"""Constant parameters: Theorem 2.5 for Algorithm 1 and Theorem 2.8 for Algorithm 2."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._base.batch import Scalar
from ._rule import (
    SLACK,
    Facts,
    Fault,
    Rule,
    Schedule,
    Step,
    eigenvalue_range,
    matrix_of,
    split_weight,
)


class Constant(Schedule):
    """The same parameters in every iteration; the mean iterate converges at the rate 1/t.

    Args:
        beta: The penalty. Default: `gamma`, or chosen from the data and rebalanced at restarts.
        gamma: The dual step, below 2·beta in LALM and equal to beta in LADMM. Default: `beta`.
        P: Proximal weight of x (LALM, at least L_f) or y (LADMM): a number or a matrix.
        Q: Proximal weight of z (LADMM), at least L_h.
        restart: "adaptive", a period or None; "auto" is adaptive unless a penalty is given.
    """

    beta: float | None
    gamma: float | None

    def __init__(
        self,
        *,
        beta: float | None = None,
        gamma: float | None = None,
        P: float | Tensor | None = None,
        Q: float | Tensor | None = None,
        restart: str | int | None = "auto",
    ) -> None:
        self._configure(restart, P, Q, beta=beta, gamma=gamma)

    def _bind(self, facts: Facts) -> Rule:
        return _ConstantRule(self, facts)


class _ConstantRule(Rule):
    def __init__(self, schedule: Constant, facts: Facts) -> None:
        super().__init__(facts)
        self.penalty = schedule.gamma or schedule.beta
        self.stiffness = schedule.beta / schedule.gamma if schedule.beta and schedule.gamma else 1.0
        self.restart = schedule._restart_rule(self.penalty is not None)
        if facts.algorithm == "LALM":
            schedule._refuse("LALM", "Q")
            self.weights: tuple[float | Tensor | None, ...] = (schedule.P,)
        else:
            self.weights = (schedule.P, schedule.Q)[-len(facts.blocks) :]
        self.matrices = tuple(matrix_of(weight) for weight in self.weights)

    def _proximal(self, index: int, lipschitz: Scalar) -> tuple[Scalar, float]:
        if index < len(self.weights) - 1:
            return split_weight(self.weights[index], 0.0)
        margin = 1.01 if self.facts.algorithm == "LALM" else 1.0  # Theorem 2.5 is strict
        return split_weight(self.weights[index], margin * lipschitz)

    def step(self, total: Any, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        beta = penalty if self.stiffness == 1 else self.stiffness * penalty
        metrics = tuple(
            self._augmented(index, beta, *self._proximal(index, lipschitz))
            for index in range(len(self.weights))
        )
        return Step(beta, penalty, metrics, averaging=1 / age)

    def fixed_identity(self, index: int) -> Scalar | None:
        lipschitz = self.facts.blocks[index].lipschitz
        if lipschitz is None or self.facts.algorithm == "LALM":
            return None
        return self._proximal(index, lipschitz)[0]

    def faults(self) -> Iterator[Fault]:
        if self.facts.algorithm == "LALM":
            yield self.stiffness <= 0.5, "Theorem 2.5 needs gamma < 2 * beta; lower gamma"
        else:
            yield self.stiffness != 1, "Theorem 2.8 needs beta == gamma; give only one of them"
        names = "P" if self.facts.algorithm == "LALM" else "PQ"[-len(self.weights) :]
        for name, weight, block in zip(names, self.weights, self.facts.blocks, strict=True):
            if weight is not None:
                least = 0.0 if block.lipschitz is None else block.lipschitz
                yield (
                    SLACK * eigenvalue_range(weight)[0] < least,
                    f"{name} must be positive semidefinite and at least the Lipschitz constant of "
                    "its block's smooth term; raise it or leave it out",
                )
