"""An expression as one smooth or proximable term, for the places of `LALM` and `LADMM`."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from .._base.batch import Scalar, entry_bound, total
from .._base.krylov import LinearMap
from .._base.spectrum import Spectrum, combined
from ..operators import Identity, Operator
from ._algebra import Summand, opened
from ._base import Proximable, QuadraticForm, Smooth, Term
from ._quadratic import Quadratic, SquaredDistance


class OffsetProx(Proximable):
    """term(x + offset)."""

    def __init__(self, term: Proximable, offset: Scalar) -> None:
        self.term, self.offset = term, offset
        self.ndim, self.separable = term.ndim, term.separable

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.term.prox(v + self.offset, step) - self.offset

    def torchpd_summands(self) -> list[Summand]:
        return [Summand(self.term, None, self.offset)]

    def torchpd_prox_jacobian(self, v: Tensor, step: Tensor, x: Tensor | None) -> LinearMap | None:
        return self.term.torchpd_prox_jacobian(v + self.offset, step, None)

    def torchpd_kink_side(self, v: Tensor, step: Tensor, margin: Tensor) -> Tensor:
        return self.term.torchpd_kink_side(v + self.offset, step, margin)

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        return self.term.torchpd_modulus(x, batch_ndim)

    def torchpd_example(self, like: Tensor) -> Tensor | None:
        return _example(self.term, self.offset, like)


def _example(term: Term, offset: Scalar | None, like: Tensor) -> Tensor | None:
    """A tensor shaped like the term's argument: from its own data, or else the offset."""
    own = term.torchpd_example(like)
    return offset if own is None and isinstance(offset, Tensor) and offset.ndim else own


class SmoothSum(Smooth):
    """Σ terms[i](operators[i](x) + offsets[i])."""

    def __init__(self, terms: Sequence[Smooth], summands: Sequence[Summand]) -> None:
        self.terms = tuple(terms)
        self.operators = tuple([summand.operator or Identity() for summand in summands])
        self.offsets = tuple([summand.offset for summand in summands])
        self.ndim = max(summand.ndim for summand in summands)

    def torchpd_summands(self) -> list[Summand]:
        operators = (None if type(A) is Identity else A for A in self.operators)
        return list(map(Summand, self.terms, operators, self.offsets))

    def _at(self, x: Tensor) -> Iterator[tuple[Smooth, Operator, Tensor]]:
        """Each term with its operator and its argument."""
        for term, A, offset in zip(self.terms, self.operators, self.offsets, strict=True):
            yield term, A, A(x) if offset is None else A(x) + offset

    def value(self, x: Tensor) -> Tensor:
        # Each term sums over its own trailing dimensions, and leaves the others to be summed here.
        values = [term.value(argument) for term, _, argument in self._at(x)]
        kept = min(x.ndim - self.ndim, *[value.ndim for value in values])
        while len({value.shape[:kept] for value in values}) > 1:
            kept -= 1
        return total([value.unsqueeze(-1).flatten(kept).sum(-1) for value in values])

    def gradient(self, x: Tensor) -> Tensor:
        return total([A.adjoint(term.gradient(argument)) for term, A, argument in self._at(x)])

    def torchpd_lipschitz(self, x: Tensor, batch_ndim: int) -> Scalar | None:
        bound: Scalar = 0.0
        for term, A, argument in self._at(x):
            if (own := term.torchpd_lipschitz(argument, batch_ndim)) is None:
                return None
            bound = bound + own * A.torchpd_squared_norm(x, batch_ndim)
        return bound

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        bound: Scalar = 0.0
        for term, A, argument in self._at(x):
            if (gram := A.torchpd_gram(x)) is not None:
                least = entry_bound(gram.values, x, batch_ndim, upper=False)
                bound = bound + least * term.torchpd_modulus(argument, batch_ndim)
        return bound

    def torchpd_has_restricted_domain(self) -> bool:
        return any(term.torchpd_has_restricted_domain() for term in self.terms)

    def torchpd_example(self, like: Tensor) -> Tensor | None:
        """A tensor shaped like x, from the first summand that shows it. Only its shape is used."""
        for term, A, offset in zip(self.terms, self.operators, self.offsets, strict=True):
            if (shape := A.torchpd_input_shape()) is not None:
                return like.new_zeros(shape)
            image = _example(term, offset, like)
            if image is not None and image.ndim >= (A.output_ndim or 1):
                return A.adjoint(image)
        return None


class QuadraticSum(SmoothSum, QuadraticForm):
    """A `SmoothSum` of quadratics, which is itself one."""

    terms: tuple[QuadraticForm, ...]

    def _pairs(self) -> Iterator[tuple[QuadraticForm, Operator]]:
        """Each term with its operator."""
        return zip(self.terms, self.operators, strict=True)

    def torchpd_hessian(self, v: Tensor) -> Tensor:
        return total([A.adjoint(term.torchpd_hessian(A(v))) for term, A in self._pairs()])

    def torchpd_hessian_spectrum(self, x: Tensor) -> Spectrum | None:
        spectra = []
        for term, A in self._pairs():
            own, gram = term.torchpd_hessian_spectrum(A(x)), A.torchpd_gram(x)
            commutes = own is not None and (own.basis == "any" or A.torchpd_transfer(x) is not None)
            spectra.append(combined(math.prod, [own, gram]) if commutes else None)
        return combined(sum, spectra)

    def torchpd_hessian_matrix(self, x: Tensor) -> Tensor | None:
        matrices = []
        for term, A in self._pairs():
            matrix = A.torchpd_matrix(x)
            if matrix is None or (own := term.torchpd_hessian_matrix(A(x))) is None:
                return None
            matrices.append(own if type(A) is Identity else matrix.mT @ own @ matrix)
        return total(matrices)

    def torchpd_modulus(self, x: Tensor, batch_ndim: int) -> Scalar:
        if (spectrum := self.torchpd_hessian_spectrum(x)) is not None:
            return entry_bound(spectrum.values, x, batch_ndim, upper=False)
        if x.ndim == batch_ndim + 1 and (matrix := self.torchpd_hessian_matrix(x)) is not None:
            return Quadratic(matrix).torchpd_modulus(x, batch_ndim)
        return super().torchpd_modulus(x, batch_ndim)


def as_smooth(expression: Term) -> Smooth | None:
    """The expression as one smooth term; None if a part of it is not smooth."""
    summands = [opened(summand) for summand in expression.torchpd_summands()]
    terms = [summand.term for summand in summands if isinstance(summand.term, Smooth)]
    if len(terms) < len(summands):
        return None
    if len(terms) == 1 and summands[0].operator is None and summands[0].offset is None:
        return terms[0]
    is_quadratic = all(isinstance(term, QuadraticForm) for term in terms)
    return (QuadraticSum if is_quadratic else SmoothSum)(terms, summands)


def as_exact(expression: Term) -> Proximable | QuadraticForm | None:
    """The expression as one term that a subproblem can keep exactly: with a prox, or quadratic.

    None if it is neither.
    """
    (term, operator, offset), *others = expression.torchpd_summands()
    if isinstance(term, Proximable) and operator is None and not others:
        if offset is None:
            return term
        if type(term) is not SquaredDistance:
            return OffsetProx(term, offset)
        clone = copy.copy(term)
        clone.target = term.target - offset
        return clone
    smooth = as_smooth(expression)
    return smooth if isinstance(smooth, QuadraticForm) else None
