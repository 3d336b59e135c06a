"""The contract between a schedule and a method.

A `Schedule` holds what the user chose. Bound to the `Facts` of a problem it becomes a `Rule`,
which gives the `Step` of each iteration.
"""

from __future__ import annotations

import abc
import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .._base import arguments, linalg
from .._base.batch import Scalar, eps_of
from .._base.part import Part
from .._base.rounding import PRODUCT_ULPS

# Norms and Lipschitz constants taken from data are rounded up; a theorem's condition on a value
# that the user gave is enforced with this much slack.
SLACK = 1.25

Objection = tuple[bool | Tensor, str]  # where a schedule does not apply, and why
Count = int | Tensor  # an iteration number, or a table of them
ProximalWeight = float | Tensor | None  # a multiple of the identity, or a matrix


class Metric(NamedTuple):
    """The curvature of one block's subproblem: gram·AᵀA + identity·I + matrix·M.

    It is βAᵀA plus the paper's proximal weight. `gram` is None if the two cancel, which
    linearizes the augmented term. M is the matrix that the user gave, if any.
    """

    gram: Scalar | None
    identity: Scalar
    matrix: Scalar = 0.0


class Step(NamedTuple):
    """The parameters of one iteration, each a number or one value per problem."""

    beta: Scalar
    gamma: Scalar
    metrics: tuple[Metric, ...]
    averaging: Scalar  # weight of the new iterate in the theorem's mean
    alpha: Scalar | None = None  # of Algorithm 1; None for 1
    relaxation: Scalar | None = None  # stretches the last block's move; None for 1


class BlockBounds(Protocol):
    """Of one block: ‖A‖², the moduli of all its terms and of the smooth one, and that one's L."""

    @property
    def squared_norm(self) -> Scalar: ...
    @property
    def modulus(self) -> Scalar: ...
    @property
    def smooth_modulus(self) -> Scalar: ...
    @property
    def lipschitz(self) -> Scalar | None: ...


class Facts(NamedTuple):
    """What a rule needs to know of a problem. Only the last block has a smooth term."""

    algorithm: str  # "LALM" or "LADMM"
    blocks: Sequence[BlockBounds]
    linearized: tuple[bool, ...]


class Rule(abc.ABC):
    """A schedule bound to a problem.

    Attributes:
        penalty: The base γ, or None to take it from the data and rebalance it at restarts.
        restart: "adaptive", a period, or None.
        weights: Per block, the proximal weight that the user gave: if a matrix, `Metric`'s M.
        answers_with_mean: Whether the method's own output is the mean iterate.
        learned_steps: Leading iterations that no theorem covers.
        relaxes: Whether any step has a relaxation, or a dual step other than the penalty.
    """

    facts: Facts
    penalty: Scalar | None
    restart: str | int | None
    weights: tuple[ProximalWeight, ...]
    answers_with_mean = False
    learned_steps = 0
    relaxes = False

    @abc.abstractmethod
    def step(self, total: Count, age: Scalar, penalty: Scalar, lipschitz: Scalar) -> Step:
        """Iteration number `total`, which is number `age` since the last restart."""

    def fixed_identity(self, index: int) -> Scalar | None:
        """A block's identity weight, if that and its matrix weight never change."""
        return None


class TheoremRule(Rule):
    """The rule of one of the paper's theorems. With `tuned`, a given weight fixes the penalty.

    `stiffness` is the ratio β/γ.
    """

    def __init__(self, schedule: Schedule, facts: Facts, tuned: bool = False) -> None:
        self.facts, self.is_lalm = facts, facts.algorithm == "LALM"
        self.penalty = schedule.gamma or schedule.beta
        self.stiffness = schedule.beta / schedule.gamma if schedule.beta and schedule.gamma else 1.0
        automatic = None if tuned or self.penalty is not None else "adaptive"
        self.restart = automatic if schedule.restart == "auto" else schedule.restart
        both = (schedule.P, schedule.Q)
        self.weights = both[:1] if self.is_lalm else both[-len(facts.blocks) :]

    @abc.abstractmethod
    def faults(self) -> Iterator[Objection]:
        """Conditions of the theorem that the problem may violate."""

    def _split(self, index: int, default: Scalar) -> tuple[Scalar, float]:
        """A block's proximal weight as multiples of the identity and of the user's matrix."""
        weight = self.weights[index]
        if isinstance(weight, Tensor):
            return 0.0, 1.0
        return default if weight is None else weight, 0.0

    def _augmented(self, index: int, beta: Scalar, identity: Scalar, matrix: Scalar) -> Metric:
        """A block's metric from β and its proximal weight; linearized, ‖A‖²·I stands in for AᵀA."""
        if self.facts.linearized[index]:
            return Metric(None, identity + beta * self.facts.blocks[index].squared_norm, matrix)
        return Metric(beta, identity, matrix)


class ModifiedRule(Rule):
    """A rule that modifies the steps of another."""

    def __init__(self, base: Rule) -> None:
        self.base, self.facts, self.answers_with_mean = base, base.facts, base.answers_with_mean
        self.penalty, self.restart, self.weights = base.penalty, base.restart, base.weights

    def fixed_identity(self, index: int) -> Scalar | None:
        return self.base.fixed_identity(index)


class Schedule(Part, abc.ABC):
    """The parameter rules that the paper's theorems cover."""

    beta: float | None
    gamma: float | None
    P: ProximalWeight
    Q: ProximalWeight
    restart: str | int | None
    _code: str | None

    def _configure(
        self,
        restart: str | int | None,
        P: ProximalWeight,
        Q: ProximalWeight,
        **numbers: float | None,
    ) -> None:
        """Check and keep the constructor's arguments. `numbers` are positive or None."""
        for name, value in numbers.items():
            checked = None if value is None else arguments.number(name, value, positive=True)
            setattr(self, name, checked)
        self.P, self.Q = _proximal_weight("P", P), _proximal_weight("Q", Q)
        if restart is None or isinstance(restart, str):
            self.restart = arguments.choice("restart", restart, ("auto", "adaptive", None))
        else:
            self.restart = arguments.count("restart", restart)

    def __setattr__(self, name: str, value: object) -> None:
        """Keeps `_code` current, since compile could not trace making it when it is needed."""
        fields = {
            key: field for key, field in (vars(self) | {name: value}).items() if key != "_code"
        }
        plain = not any(isinstance(field, Tensor) for field in fields.values())
        code = json.dumps([type(self).__name__, fields], default=float) if plain else None
        vars(self).update(fields, _code=code)

    def __repr__(self) -> str:
        fields = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None and k[0] != "_")
        return f"{type(self).__name__}({', '.join(fields)})"

    def torchpd_code(self) -> str | None:
        """The schedule as text, since custom ops take no objects; None if it holds a matrix."""
        return self._code

    def _refuse(self, algorithm: str, *names: str) -> None:
        """Raise if any of these parameters was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name} of {type(self).__name__} has no meaning in {algorithm}; leave it out"
                )

    @abc.abstractmethod
    def _bind(self, facts: Facts) -> TheoremRule:
        """The rule of this schedule for a problem."""


def _proximal_weight(name: str, value: ProximalWeight) -> ProximalWeight:
    """The value, checked to be None, a non-negative number or a square matrix."""
    if value is None:
        return None
    if arguments.is_number(value) or (isinstance(value, Tensor) and value.ndim == 0):
        return arguments.number(name, float(value))
    value = arguments.real_tensor(name, value, 2, "(..., n, n)")
    if value.shape[-1] != value.shape[-2]:
        raise ValueError(f"{name} must be a number or a square matrix, got {tuple(value.shape)}")
    return value


def eigenvalue_range(weight: float | Tensor) -> tuple[Scalar, Scalar]:
    """The extreme eigenvalues of a proximal weight, the least one raised by its rounding error."""
    if not isinstance(weight, Tensor):
        return weight, weight
    values = linalg.eigenvalues(weight.detach())
    least, most = values[..., 0], values[..., -1]
    return least + PRODUCT_ULPS * eps_of(values) * most, most
