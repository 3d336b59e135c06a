"""A term times a factor, as one term."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, entry_bound
from .._base.krylov import LinearMap
from .._base.part import brief
from ._base import Proximable, Smooth, Term, factor_fault
from ._linear import Linear
from ._logarithms import Logarithmic, NegativeEntropy, NegativeLog
from ._nuclear import NuclearNorm
from ._penalties import L1, ElasticNet, GroupL2, Hinge, require_one_per_group
from ._quadratic import Quadratic, SquaredDistance
from ._sets import Indicator

# By exact type, since a user's subclass may use its weight in another way.
_WEIGHTED = (L1, GroupL2, Hinge, NuclearNorm, SquaredDistance, NegativeEntropy, NegativeLog)


class Multiple(Term):
    """factor · term, for a term without a weight. The subclasses say what it can do."""

    def __init__(self, term: Term, factor: Scalar) -> None:
        self.term, self.factor, self.ndim = term, factor, term.ndim
        self.separable = isinstance(term, Proximable) and term.separable

    def _times(self, addends: Tensor, x: Tensor) -> Tensor:
        """The factor times addends, in which trailing dimensions of x may be summed already."""
        factor = self.factor
        if isinstance(factor, Tensor) and (summed := min(x.ndim - addends.ndim, factor.ndim)):
            require_one_per_group(_factor_of(self.term), factor, tuple(range(-summed, 0)))
            factor = factor.reshape(factor.shape[:-summed])
        return factor * addends

    def torchpd_addends(self, x: Tensor) -> Tensor:
        return self._times(self.term.torchpd_addends(x), x)

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        least = entry_bound(self.factor, x, batch_ndim, upper=False)
        return least * self.term.torchpd_modulus(x, batch_ndim)

    def torchpd_example(self, like: Tensor) -> Tensor | None:
        return self.term.torchpd_example(like)

    def torchpd_faults(self) -> Iterator[arguments.Fault]:
        if isinstance(self.factor, Tensor):
            yield factor_fault(self.factor, self.term)
        yield from super().torchpd_faults()

    def torchpd_formula(self) -> str:
        return f"{brief(self.factor)} * {self.term.torchpd_formula()}"


class SmoothMultiple(Multiple, Smooth):
    term: Smooth

    def value(self, x: Tensor) -> Tensor:
        return self._times(self.term.value(x), x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.factor * self.term.gradient(x)

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar | None:
        own = self.term.torchpd_lipschitz(x, batch_ndim)
        return None if own is None else own * entry_bound(self.factor, x, batch_ndim, upper=True)

    def torchpd_has_restricted_domain(self) -> bool:
        return self.term.torchpd_has_restricted_domain()


class ProxMultiple(Multiple, Proximable):
    term: Proximable

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.term.prox(v, step * self.factor)

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap | None:
        return self.term.torchpd_prox_jacobian(v, step * self.factor, x)

    def torchpd_confined(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self.term.torchpd_confined(x, dtype)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        return self.term.torchpd_kink_side(v, step * self.factor, margin)


class SmoothProxMultiple(SmoothMultiple, ProxMultiple):
    term: Logarithmic  # or a user's term of both kinds


class LogarithmicMultiple(SmoothProxMultiple, Logarithmic):
    def torchpd_addends(self, x: Tensor) -> Tensor:
        # The term sums over the last axis, along which the factor may vary.
        entries = self.term.torchpd_converted(lambda tensor: tensor.unsqueeze(-1))
        return self.factor * entries.value(x.unsqueeze(-1))

    def value(self, x: Tensor) -> Tensor:
        return self.torchpd_addends(x).sum(-1)


def _factor_of(term: Term) -> str:
    return f"the factor of {type(term).__name__}"


def _is_own(term: Term) -> bool:
    return type(term).__module__.startswith("torchpd.")


def _folded(term: Term, factor: Scalar) -> dict[str, Scalar] | None:
    """The attributes that change if a built-in term takes the factor in."""
    if type(term) is Quadratic:
        rows = factor.unsqueeze(-1) if isinstance(factor, Tensor) and factor.ndim else factor
        return {"Q": rows * term.Q, **({} if term.c is None else {"c": factor * term.c})}
    if type(term) is Linear:
        return {"c": factor * term.c}
    if isinstance(term, Multiple):
        return {"factor": factor * term.factor}
    names = ("l1", "l2") if type(term) is ElasticNet else ("weight",) * (type(term) in _WEIGHTED)
    return {name: factor * getattr(term, name) for name in names} or None


def multiplied(term: Term, factor: Scalar) -> Term:
    is_set = isinstance(term, Indicator) and _is_own(term)
    if not isinstance(factor, Tensor) and (factor == 1 or is_set):
        return term
    if not (is_set or (isinstance(term, Proximable) and term.separable)):
        dims = term.dim if type(term) is GroupL2 else tuple(range(-term.ndim, 0))
        require_one_per_group(_factor_of(term), factor, dims)
    if (changes := {} if is_set else _folded(term, factor)) is not None:
        clone = copy.copy(term)
        vars(clone).update(changes)
        if isinstance(factor, Tensor):
            clone.torchpd_factors = (*term.torchpd_factors, factor)
        return clone
    if isinstance(term, Logarithmic) and _is_own(term):
        return LogarithmicMultiple(term, factor)
    if isinstance(term, Smooth):
        return (SmoothProxMultiple if isinstance(term, Proximable) else SmoothMultiple)(
            term, factor
        )
    return ProxMultiple(term, factor)
