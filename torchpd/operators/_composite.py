"""Operators made of callables or of other operators."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from .._base import arguments
from .._base.batch import Scalar, join, total
from .._base.krylov import LinearMap
from .._base.part import brief
from .._base.spectrum import Spectrum, shared_basis
from .._base.structure import KEPT
from ._autograd import adjoint_of, require_linear
from ._base import Operator, added_ndim
from ._diagonal import Scaling
from ._filters import ModuleBank
from ._matrix import Dense, Sparse

OperatorLike = Operator | Tensor | float | LinearMap | tuple[LinearMap, LinearMap]
_Shape = tuple[int, ...]
_MOST_MIXED = 16  # channels on both sides; with more, a module is quicker than their FFTs
_MISFITS = (RuntimeError, ValueError, IndexError)  # what torch raises for a wrong shape or dtype


def _zeros(like: Tensor, shape: _Shape, is_complex: bool) -> Tensor:
    """Real or complex zeros at the precision of `like`, or in float32 if that holds integers."""
    dtype = like.dtype if like.is_floating_point() or like.is_complex() else torch.float32
    kind = dtype.to_complex() if is_complex else dtype.to_real()
    return torch.zeros(shape, dtype=kind, device=like.device)  # `new_zeros` would join a vmap


class Function(Operator):
    """A linear map given as a callable on batched tensors. Without `adjoint`, autograd supplies it.

    `input_ndim` and `output_ndim` count the trailing dimensions that belong to one problem. Left
    out, they are those of the problem's other parts. Without `norm`, power iteration finds it.

    Autograd needs the shape of x. That is `shape`, of one problem's x, or else the shape to which
    the operator was last applied with a result like y, or else that of y.
    """

    # These defaults also serve operators that were stored without them.
    _shape: _Shape | None = None
    _seen: tuple[tuple[_Shape, _Shape, bool], ...] = ()  # y's shape, x's, and whether x is complex
    _is_linear = False

    def __init__(
        self,
        forward: LinearMap,
        adjoint: LinearMap | None = None,
        *,
        shape: Sequence[int] | None = None,
        input_ndim: int | None = None,
        output_ndim: int | None = None,
        norm: float | None = None,
    ) -> None:
        self._forward = arguments.function("forward", forward)
        self._adjoint = None if adjoint is None else arguments.function("adjoint", adjoint)
        if shape is not None:
            if not isinstance(shape, (tuple, list)) or not shape:
                raise TypeError(f"shape must be a tuple of integers such as (n,), got {shape!r}")
            self._shape = tuple([arguments.count("each size in shape", size) for size in shape])
            if input_ndim not in (None, len(shape)):
                raise ValueError(
                    f"shape is that of one problem's x, so it must have input_ndim={input_ndim} "
                    f"sizes, got {self._shape}"
                )
            input_ndim = len(shape)
            output_ndim = self._probed_ndim(self._shape) if output_ndim is None else output_ndim
        input_ndim = output_ndim if input_ndim is None else input_ndim
        output_ndim = input_ndim if output_ndim is None else output_ndim
        self.input_ndim = None if input_ndim is None else arguments.count("input_ndim", input_ndim)
        self.output_ndim = output_ndim and arguments.count("output_ndim", output_ndim)
        self._norm = None if norm is None else arguments.number("norm", norm)

    def _probed_ndim(self, shape: _Shape) -> int | None:
        """The dimensions of one problem's result, from a call on zeros; None if all calls fail."""
        for batch, dtype in itertools.product([(1,), ()], [torch.float32, torch.float64]):
            with contextlib.suppress(*_MISFITS), torch.no_grad():
                return self._forward(torch.zeros(batch + shape, dtype=dtype)).ndim - len(batch)
        return None

    def apply(self, x: Tensor) -> Tensor:
        y = self._forward(x)
        if self._adjoint is None:
            if not isinstance(y, Tensor):
                raise TypeError(f"forward must return a tensor, got {arguments.describe(y)}")
            self._remember(y, x)
        return y

    def _remember(self, y: Tensor, x: Tensor) -> None:
        """Note which x gave this y. One function can meet several shapes in an objective."""
        seen = tuple(y.shape), tuple(x.shape), x.is_complex()
        self._seen = (seen, *[old for old in self._seen if old[0] != seen[0]])[:KEPT]

    def _guesses(self, y: Tensor) -> Iterator[tuple[_Shape, bool]]:
        """Shapes that x may have, each with whether x is complex.

        First come those seen before with y's batch in place of theirs, then `shape` or that of y.
        """
        given = tuple(y.shape)
        for image, source, is_complex in self._seen:
            if self.input_ndim and self.output_ndim:
                image, source = image[-self.output_ndim :], source[-self.input_ndim :]
            else:  # the leading sizes that agree may be a batch
                while image and image[:1] == source[:1]:
                    image, source = image[1:], source[1:]
            batch = given[: len(given) - len(image)]
            if batch + image == given:
                yield batch + source, is_complex
        shape = given if self._shape is None else given[: -(self.output_ndim or 1)] + self._shape
        if y.is_complex():
            yield shape, True
        yield shape, False

    def _source(self, y: Tensor) -> Tensor:
        """Zeros like the x whose image is like y: of a remembered shape, or else a tested guess."""
        for image, source, is_complex in self._seen:
            # An x without the batch dimensions of its image would sum the problems' adjoints.
            lacks_batch = self.input_ndim and len(source) + added_ndim(self) < len(image)
            if image == y.shape and not lacks_batch:
                return _zeros(y, source, is_complex)
        outcome = ""
        for shape, is_complex in self._guesses(y):
            try:
                with torch.no_grad():
                    image = tuple(self._forward(zero := _zeros(y, shape, is_complex)).shape)
            except _MISFITS as error:
                outcome = f"on shape {shape} it raises: {error}"
                continue
            if image == y.shape:
                self._remember(y, zero)
                return zero
            if image[-y.ndim :] == y.shape and self.input_ndim:  # forward holds a batch of its own
                return self._source(y.expand(image))
            outcome = f"it takes shape {shape} to {image}"
        raise ValueError(
            f"the adjoint needs the shape of an x that forward takes to shape {tuple(y.shape)}, "
            f"but {outcome}; pass torchpd.operators.Function(forward, shape=...) with the shape of "
            "one problem's x, and output_ndim= if the result has other dimensions"
        )

    def adjoint(self, y: Tensor) -> Tensor:
        if self._adjoint is not None:
            return self._adjoint(y)
        zero = self._source(y)
        x = adjoint_of(self._forward, zero, y)
        if not self._is_linear and zero.numel():
            require_linear(self._forward, zero)
            self._is_linear = True
        return x

    def torchpd_is_opaque(self) -> bool:
        return self.input_ndim is None

    def torchpd_input_shape(self) -> _Shape | None:
        return self._shape

    def torchpd_formula(self) -> str:
        return f"{type(self).__name__}({brief(self._forward)})"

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
        """The dimensions of one problem in the part's result."""
        return len(self.shape) + added_ndim(part)

    def apply(self, x: Tensor) -> Tensor:
        return join([part.apply(x).flatten(-self._own_ndim(part)) for part in self.operators], -1)

    def _pieces(self, y: Tensor) -> Iterator[tuple[Operator, Tensor]]:
        """Each part, with its share of y in its own shape."""
        if not self._output_shapes:
            zero = y.new_zeros(self.shape)
            self._output_shapes = [A(zero).shape[-self._own_ndim(A) :] for A in self.operators]
        pieces = y.split(list(map(math.prod, self._output_shapes)), -1)
        for part, piece, shape in zip(self.operators, pieces, self._output_shapes, strict=True):
            yield part, piece.unflatten(-1, shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return total([part.adjoint(piece) for part, piece in self._pieces(y)])

    def torchpd_observed(self, data: Tensor) -> Tensor:
        if data.shape[-1] == 1:  # it broadcasts over all parts
            return data
        pieces = [(part, part.torchpd_observed(piece)) for part, piece in self._pieces(data)]
        return join([piece.flatten(-self._own_ndim(part)) for part, piece in pieces], -1)

    def torchpd_gram(self, x: Tensor) -> Spectrum | None:
        return shared_basis(*[part.torchpd_gram(x) for part in self.operators])

    def torchpd_matrix(self, x: Tensor) -> Tensor | None:
        matrices = matrices_of(self.operators, x)
        return join(matrices, -2) if matrices else None

    def torchpd_is_opaque(self) -> bool:
        return False  # its shape says

    def torchpd_input_shape(self) -> tuple[int, ...]:
        return self.shape


def matrices_of(operators: Sequence[Operator], x: Tensor) -> list[Any]:
    """The dense matrix of each operator; an empty list if any has none."""
    matrices = [part.torchpd_matrix(x) for part in operators]
    return [] if any(matrix is None for matrix in matrices) else matrices


def _of_callable(name: str, module: Any) -> Operator:
    """A callable as an operator: a `ModuleBank` for a plain convolution, and else a `Function`.

    Only torch's exact classes count as convolutions, since a subclass's `forward` may do anything.
    """
    if type_before_parametrizations(module) not in (nn.Conv1d, nn.Conv2d, nn.Conv3d):
        return Function(module)
    if module.bias is not None and module.bias.any():  # one of zeros leaves it linear
        raise ValueError(
            f"{name} must be linear, but {module} has a bias; build it with bias=False, and to "
            "keep an offset, write term.shifted(-offset) @ module"
        )
    weight = module.weight
    is_bank = all(
        [
            module.bias is None,
            max(*module.stride, *module.dilation, module.groups) == 1,
            module.padding in ("same", tuple([(size - 1) / 2 for size in weight.shape[2:]])),
            module.padding_mode != "replicate",
            min(weight.shape[:2]) <= _MOST_MIXED,
            not (module._forward_hooks or module._forward_pre_hooks or module._backward_hooks),
            "forward" not in vars(module),
            not weight.is_complex(),
        ]
    )
    return ModuleBank(module) if is_bank else Function(module, input_ndim=weight.ndim - 1)


def as_operator(name: str, value: object) -> Operator:
    """Accept an operator, a matrix, a number, a linear callable or a pair, or a physics."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, Tensor) and value.layout != torch.strided:
        return Sparse(value)
    if isinstance(value, Tensor):
        return Dense(arguments.real_tensor(name, value, 2, "(..., m, n)", or_complex=True))
    if arguments.is_number(value):
        return Scaling(value)
    if isinstance(value, tuple) and len(value) == 2 and all(callable(part) for part in value):
        return Function(*value)
    forward, adjoint = getattr(value, "A", None), getattr(value, "A_adjoint", None)
    if callable(forward) and callable(adjoint):  # as in deepinv, where a call would add noise
        return Function(forward, adjoint)
    if callable(value) and not isinstance(value, type):
        return _of_callable(name, value)
    raise TypeError(
        f"{name} must be a torch.Tensor, a torchpd.operators.Operator, a linear callable or a "
        f"(forward, adjoint) pair of callables, got {arguments.describe(value)}; convert arrays "
        "with torch.as_tensor"
    )
