"""Which cones a problem has."""

from __future__ import annotations

import functools
import itertools
import json
from typing import Any, NamedTuple

from ..._base.structure import KEPT


class Cones(NamedTuple):
    """h − Gx lies in their product, in this order, over the last rows of G.

    Attributes:
        second_order: The size of each cone ‖s[1:]‖ ≤ s[0]; at least 2.
        semidefinite: The order of each matrix. Entry (i, j) with j ≤ i is row i(i + 1)/2 + j, and
            is multiplied by √2 unless i = j.
        exponential: How many cones s[1]·exp(s[0] / s[1]) ≤ s[2] there are.
        power: The α of each cone |s[2]| ≤ s[0]^α·s[1]^(1 − α).
        rotated: The numbers of the second-order cones whose first rows are not s[0] and s[1], but
            (s[0] ± s[1]) / 2. Those two may differ in size by more than the precision.
    """

    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()
    rotated: tuple[int, ...] = ()

    def sizes(self) -> list[int]:
        """How many rows each cone has."""
        matrices = [order * (order + 1) // 2 for order in self.semidefinite]
        return [*self.second_order, *matrices, *[3] * (self.exponential + len(self.power))]

    def counts(self) -> list[int]:
        """How many cones there are of each kind."""
        return [len(self.second_order), len(self.semidefinite), self.exponential, len(self.power)]

    def starts(self, end: int) -> list[int]:
        """The first row of each cone, and then the `end` of the last."""
        return list(itertools.accumulate([end - sum(self.sizes()), *self.sizes()]))

    def code(self) -> str:
        """The cones as text for an op. Exported programs store it, so it may only grow."""
        return json.dumps(self) if any(self) else ""


NO_CONES = Cones()


def is_unrotated(code: str) -> bool:
    """Whether the code is from release 0.3.0, which did not mark rotated cones."""
    return len(json.loads(code)) < len(NO_CONES)


@functools.lru_cache(KEPT)
def decode(code: str) -> Cones:
    """The inverse of `Cones.code`."""
    fields: Any = [tuple(own) if isinstance(own, list) else own for own in json.loads(code or "[]")]
    return Cones(*fields)
