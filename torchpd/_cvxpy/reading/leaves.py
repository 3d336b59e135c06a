"""What the attributes of variables and parameters mean for their entries."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..inputs import Slot
from ..maps import tensor
from .layout import numbered


def _is_symmetric(leaf: Any) -> bool:
    return leaf.ndim > 1 and any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def pattern(leaf: Any) -> np.ndarray:
    """Marks the entries that may differ from zero."""
    if leaf.attributes["diag"]:
        return np.broadcast_to(np.eye(leaf.shape[-1], dtype=bool), leaf.shape)
    mask = np.full(leaf.shape, leaf.sparse_idx is None)
    if leaf.sparse_idx is not None:
        mask[tuple(leaf.sparse_idx)] = True
    return mask


def representatives(variable: Any, start: int) -> np.ndarray:
    """Returns for each entry the number of the one that it equals, or −1 if it is zero."""
    entries = numbered(variable.shape, start)
    if _is_symmetric(variable):
        entries = np.minimum(entries, entries.swapaxes(-1, -2))
    return np.where(pattern(variable), entries, -1).ravel("F")


def _limit(bound: Any, absent: float) -> np.ndarray:
    """Returns a bound as an array, and `absent` for one that is None or holds parameters."""
    if hasattr(bound, "parameters"):
        bound = None if bound.parameters() else bound.value
    if hasattr(bound, "toarray"):
        bound = bound.toarray()
    return np.asarray(absent if bound is None else bound, float)


def slot(parameter: Any, logarithm: bool) -> Slot:
    """Returns what a call must know to check the parameter's values without CVXPY."""
    has = parameter.attributes
    given = has["bounds"] or (None, None)
    lower = np.maximum(_limit(given[0], -math.inf), 0 if has["nonneg"] or has["pos"] else -math.inf)
    upper = np.minimum(_limit(given[1], math.inf), 0 if has["nonpos"] or has["neg"] else math.inf)
    mask = pattern(parameter)
    stated = [name for name in ("nonneg", "pos", "nonpos", "neg", "bounds") if has[name]]
    return Slot(
        name=parameter.name(),
        shape=tuple(map(int, parameter.shape)),
        attribute=" and ".join(stated),
        lower=tensor(lower) if (lower > -math.inf).any() else None,
        upper=tensor(upper) if (upper < math.inf).any() else None,
        logarithm=logarithm,
        symmetric=_is_symmetric(parameter),
        definite=int(bool(has["PSD"])) - int(bool(has["NSD"])),
        zeros=None if mask.all() else tensor(~mask),
    )
