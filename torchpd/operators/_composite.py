"""Operators made of callables or of other operators."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._base import arguments
from .._base.batch import Scalar, join
from .._base.krylov import LinearMap
from .._base.spectrum import Spectrum, shared_basis
from ._base import Operator
from ._diagonal import Scaling
from ._matrix import Dense, Sparse

OperatorLike = Operator | Tensor | float | tuple[LinearMap, LinearMap]


class Function(Operator):
    """A linear map given as a pair of callables on batched tensors.

    `input_ndim` and `output_ndim` count the trailing dimensions that belong to one problem. Left
    out, they are those of the problem's other parts. Without `norm`, power iteration finds it.
    """

    def __init__(
        self,
        forward: LinearMap,
        adjoint: LinearMap,
        *,
        input_ndim: int | None = None,
        output_ndim: int | None = None,
        norm: float | None = None,
    ) -> None:
        self._forward = arguments.function("forward", forward)
        self._adjoint = arguments.function("adjoint", adjoint)
        input_ndim = output_ndim if input_ndim is None else input_ndim
        output_ndim = input_ndim if output_ndim is None else output_ndim
        self.input_ndim = None if input_ndim is None else arguments.count("input_ndim", input_ndim)
        self.output_ndim = output_ndim and arguments.count("output_ndim", output_ndim)
        self._norm = None if norm is None else arguments.number("norm", norm)

    def apply(self, x: Tensor) -> Tensor:
        return self._forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(y)

    def torchpd_squared_norm(self, x: Tensor, batch_ndim: int) -> Scalar:
        return super().torchpd_squared_norm(x, batch_ndim) if self._norm is None else self._norm**2


class Stack(Operator):
    """Ax = (A₁x, A₂x, ...), each part flattened, joined along the last dimension.

    `shape` is that of one problem's x; it may be left out when one part is a matrix.
    """

    def __init__(
        self, operators: Sequence[OperatorLike], *, shape: Sequence[int] | None = None
    ) -> None:
        self.operators = tuple(as_operator("operators", part) for part in operators)
        known = [shape, *(part.torchpd_input_shape() for part in self.operators)]
        shapes = {tuple(candidate) for candidate in known if candidate is not None}
        if len(shapes) != 1 or not self.operators:
            advice = "make the parts and shape agree" if shapes else "pass that of x as shape"
            raise ValueError(
                f"Stack needs operators with one input shape, found {sorted(shapes)}; "
                f"{advice if self.operators else 'pass at least one operator'}"
            )
        self.shape = shapes.pop()
        self.input_ndim = len(self.shape)
        self._output_shapes: list[torch.Size] = []

    def _own_ndim(self, part: Operator) -> int:
        return len(self.shape) + (part.output_ndim or 0) - (part.input_ndim or 0)

    def apply(self, x: Tensor) -> Tensor:
        return join([part.apply(x).flatten(-self._own_ndim(part)) for part in self.operators], -1)

    def _pieces(self, y: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        """Each part, with its share of y in its own shape."""
        if not self._output_shapes:
            zero = y.new_zeros(self.shape)
            shapes = (part.apply(zero).shape[-self._own_ndim(part) :] for part in self.operators)
            self._output_shapes = list(shapes)
        pieces = y.split([math.prod(shape) for shape in self._output_shapes], -1)
        for part, piece, shape in zip(self.operators, pieces, self._output_shapes, strict=True):
            yield part, piece.unflatten(-1, shape)

    def adjoint(self, y: Tensor) -> Tensor:
        terms = [part.adjoint(piece) for part, piece in self._pieces(y)]
        return sum(terms[1:], terms[0])

    def torchpd_observed(self, data: Tensor) -> Tensor:
        if data.shape[-1] == 1:  # it broadcasts over all parts
            return data
        pieces = [(part, part.torchpd_observed(piece)) for part, piece in self._pieces(data)]
        return join([piece.flatten(-self._own_ndim(part)) for part, piece in pieces], -1)

    def torchpd_gram(self, x: Tensor) -> Spectrum | None:
        grams = [part.torchpd_gram(x) for part in self.operators]
        common = shared_basis(*grams)
        return common and common._replace(values=sum(gram.values for gram in grams if gram))

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        matrices = [part.torchpd_matrix(x) for part in self.operators]
        known = [matrix for matrix in matrices if matrix is not None]
        return join(known, -2) if len(known) == len(matrices) else None

    def torchpd_input_shape(self) -> tuple[int, ...]:
        return self.shape


def as_operator(name: str, value: object) -> Operator:
    """Accept an operator, a matrix, a number or a (forward, adjoint) pair."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, Tensor) and value.layout != torch.strided:
        return Sparse(value)
    if isinstance(value, Tensor):
        return Dense(arguments.real_tensor(name, value, 2, "(..., m, n)"))
    if arguments.is_number(value):
        return Scaling(value)
    if isinstance(value, tuple) and len(value) == 2 and all(callable(part) for part in value):
        return Function(*value)
    raise TypeError(
        f"{name} must be a torch.Tensor, a torchpd.operators.Operator or a (forward, adjoint) pair "
        f"of callables, got {arguments.describe(value)}; convert arrays with torch.as_tensor"
    )
