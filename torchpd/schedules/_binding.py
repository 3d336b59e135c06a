"""From the user's choice of schedule to the rule that a method runs."""

from __future__ import annotations

import functools
import json
import warnings

from torch import Tensor

from .._base.host import any_true, is_plain
from ._accelerated import Accelerated
from ._constant import Constant
from ._learned import LearnedRule
from ._relaxed import USUAL_STRETCH, OverRelaxed, Stretch
from ._rule import Facts, Rule, Schedule


@functools.lru_cache(maxsize=64)
def decode(code: str) -> Schedule | None:
    """The inverse of a schedule's `torchpd_code`; the empty text stands for the default."""
    if not code:
        return None
    name, fields = json.loads(code)
    return (Constant if name == "Constant" else Accelerated)(**fields)


def bind(
    schedule: Schedule,
    factors: Tensor | None,
    facts: Facts,
    *,
    may_sync: bool,
    over_relax: bool = False,
    stretch: Stretch = USUAL_STRETCH,
) -> Rule:
    """The schedule's rule, refused with the reason if its theorem does not cover the problem."""
    proven = schedule._bind(facts)
    for violated, reason in proven.faults():
        message = f"schedule does not fit this problem: {reason}"
        if may_sync or not isinstance(violated, Tensor):
            if any_true(violated) if isinstance(violated, Tensor) else violated:
                raise ValueError(message)
        elif violated.is_cpu and is_plain(violated) and any_true(violated):
            warnings.warn(message, stacklevel=1)  # fixed steps that ran in a release must still run
    rule = OverRelaxed(proven, stretch) if over_relax else proven
    return rule if factors is None else LearnedRule(rule, factors)
