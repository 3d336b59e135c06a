"""A term times a factor, as one term."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from .._base.batch import Scalar, entry_bound
from .._base.part import brief, is_own
from ._base import Proximable, Smooth, Term
from ._linear import Linear
from ._logarithms import Logarithmic
from ._penalties import ElasticNet, GroupL2, Weighted, require_one_per_group
from ._quadratic import Quadratic, SquaredDistance
from ._sets import Indicator


class Multiple(Term):
    """factor · term, for a term without a weight. The subclasses say what it can do."""

    def __init__(self, term: Term, factor: Scalar) -> None:
        self.term, self.factor, self.ndim = term, factor, term.ndim
        self.separable = isinstance(term, Proximable) and term.separable

    def _times(self, addends: Tensor, x: Tensor) -> Tensor:
        """The factor times addends, in which trailing dimensions of x may be summed already."""
        factor = self.factor
        if isinstance(factor, Tensor) and (summed := min(x.ndim - addends.ndim, factor.ndim)):
            require_one_per_group(
                f"the factor of {type(self.term).__name__}", factor, tuple(range(-summed, 0))
            )
            factor = factor.reshape(factor.shape[:-summed])
        return factor * addends

    def value(self, x: Tensor) -> Tensor:
        """From the term's own `value`, whose absence the base class reports."""
        return self._times(Term.torchpd_addends(self.term, x), x)

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return self._times(self.term.torchpd_addends(x), x)

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        least = entry_bound(self.factor, x, batch_ndim, upper=False)
        return least * self.term.torchpd_modulus(x, batch_ndim)

    def torchpd_example(self, like: Tensor) -> Tensor | None:
        return self.term.torchpd_example(like)

    def torchpd_formula(self) -> str:
        return f"{brief(self.factor)} * {self.term.torchpd_formula()}"


class SmoothMultiple(Multiple, Smooth):
    """A multiple of a smooth term."""

    term: Smooth

    def gradient(self, x: Tensor) -> Tensor:
        return self.factor * self.term.gradient(x)

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar | None:
        own = self.term.torchpd_lipschitz(x, batch_ndim)
        return None if own is None else own * entry_bound(self.factor, x, batch_ndim, upper=True)

    def torchpd_has_restricted_domain(self) -> bool:
        return self.term.torchpd_has_restricted_domain()


class ProxMultiple(Multiple, Proximable):
    """A multiple of a term with a prox, for which the factor lengthens the step."""

    term: Proximable

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.term.prox(v, step * self.factor)

    def torchpd_confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self.term.torchpd_confined(x, dtype)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        return self.term.torchpd_kink_side(v, step * self.factor, margin)


class SmoothProxMultiple(SmoothMultiple, ProxMultiple):
    """A multiple of a term that has both a gradient and a prox."""

    term: Logarithmic  # or a user's term of both kinds


class LogarithmicMultiple(SmoothProxMultiple, Logarithmic):
    """A multiple of `Poisson`, whose factor may differ from entry to entry."""

    def torchpd_addends(self, x: Tensor) -> Tensor:
        # The term sums over the last axis, along which the factor may vary.
        entries = self.term.torchpd_converted(lambda tensor: tensor.unsqueeze(-1))
        return self.factor * entries.value(x.unsqueeze(-1))

    def value(self, x: Tensor) -> Tensor:
        return self.torchpd_addends(x).sum(-1)


_WEIGHTS: tuple[tuple[Any, list[str]], ...] = (  # the attributes that a kind of term is linear in
    ((Weighted, SquaredDistance), ["weight"]),
    (ElasticNet, ["l1", "l2"]),
    (Linear, ["c"]),
    (Multiple, ["factor"]),
)


def _multiple_class(term: Term) -> type[Multiple]:
    """The subclass of `Multiple` that can do all that the term can."""
    if isinstance(term, Logarithmic) and is_own(term):
        return LogarithmicMultiple
    if isinstance(term, Smooth):
        return SmoothProxMultiple if isinstance(term, Proximable) else SmoothMultiple
    return ProxMultiple


def _folded(term: Term, factor: Scalar) -> dict[str, Scalar] | None:
    """The attributes that change if one of our own terms takes the factor in; None if it cannot."""
    if isinstance(term, Indicator):
        return {}
    if type(term) is Quadratic:
        rows = factor.unsqueeze(-1) if isinstance(factor, Tensor) and factor.ndim else factor
        return {"Q": rows * term.Q, **({} if term.c is None else {"c": factor * term.c})}
    for kind, names in _WEIGHTS:
        if isinstance(term, kind):
            return {name: factor * getattr(term, name) for name in names}
    return None


def multiplied(term: Term, factor: Scalar) -> Term:
    """factor · term: a copy with other weights if it has any, and otherwise a `Multiple`."""
    is_set = isinstance(term, Indicator) and is_own(term)
    if not isinstance(factor, Tensor) and (factor == 1 or is_set):
        return term
    if not (is_set or (isinstance(term, Proximable) and term.separable)):
        dims = term.dim if type(term) is GroupL2 else tuple(range(-term.ndim, 0))
        require_one_per_group(f"the factor of {type(term).__name__}", factor, dims)
    # A user's subclass may use its weight in another way.
    if is_own(term) and (changes := _folded(term, factor)) is not None:
        result = copy.copy(term)
        vars(result).update(changes)
    else:
        result = _multiple_class(term)(term, factor)
    if isinstance(factor, Tensor):
        result.torchpd_factors = (*term.torchpd_factors, factor)
    return result
