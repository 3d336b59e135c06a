"""Constant parameters: Theorem 2.5 for Algorithm 1 and Theorem 2.8 for Algorithm 2."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from .._base.batch import Scalar
from ._rule import SLACK, Count, Facts, Objection, Schedule, Step, TheoremRule, eigenvalue_range

_STRICT_MARGIN = 1.01  # Theorem 2.5 needs P strictly above L_f


class Constant(Schedule):
    """The same parameters in every iteration; the mean iterate converges at the rate 1/t.

    Args:
        beta: The penalty. Default: `gamma`, or chosen from the data and rebalanced at restarts.
        gamma: The dual step, below 2·beta in LALM and equal to beta in LADMM. Default: `beta`.
        P: Proximal weight of x (LALM, at least L_f) or y (LADMM): a number or a matrix.
        Q: Proximal weight of z (LADMM), at least L_h.
        restart: "adaptive", a period or None; "auto" is adaptive unless a penalty is given.
    """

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

    def _bind(self, facts: Facts) -> TheoremRule:
        if facts.algorithm == "LALM":
            self._refuse("LALM", "Q")
        return _ConstantRule(self, facts)


class _ConstantRule(TheoremRule):
    """The steps of Theorems 2.5 and 2.8."""

    def _proximal(self, index: int, lipschitz: Scalar) -> tuple[Scalar, float]:
        """A block's proximal weight as (identity, matrix). By default only the last has one: L."""
        margin = _STRICT_MARGIN if self.is_lalm else 1.0
        return self._split(index, 0.0 if index < len(self.weights) - 1 else margin * lipschitz)

    def step(self, total: Count, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        beta = penalty if self.stiffness == 1 else self.stiffness * penalty
        blocks = range(len(self.weights))
        metrics = [self._augmented(i, beta, *self._proximal(i, lipschitz)) for i in blocks]
        return Step(beta, penalty, tuple(metrics), averaging=1 / age)

    def fixed_identity(self, index: int) -> Scalar | None:
        lipschitz = self.facts.blocks[index].lipschitz
        return None if lipschitz is None or self.is_lalm else self._proximal(index, lipschitz)[0]

    def faults(self) -> Iterator[Objection]:
        if self.is_lalm:
            yield self.stiffness <= 0.5, "Theorem 2.5 needs gamma < 2 * beta; lower gamma"
        else:
            yield self.stiffness != 1, "Theorem 2.8 needs beta == gamma; give only one of them"
        names = "P" if self.is_lalm else "PQ"[-len(self.weights) :]
        for name, weight, block in zip(names, self.weights, self.facts.blocks, strict=True):
            if weight is not None:
                least = 0.0 if block.lipschitz is None else block.lipschitz
                yield (
                    SLACK * eigenvalue_range(weight)[0] < least,
                    f"{name} must be positive semidefinite and at least the Lipschitz constant of "
                    "its block's smooth term; raise it or leave it out",
                )
