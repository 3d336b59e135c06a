"""Arithmetic on batches: leading dimensions index problems, trailing ones belong to one problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .arguments import batch_shape
from .rounding import PRODUCT_ULPS
from .trees import tree_map

Scalar = float | Tensor  # one number for all problems, or a tensor of the batch's shape
_Tree = TypeVar("_Tree")
_CLAMP_LOSES_GRADIENTS = torch.__version__ < "2.14"
_STEPS_PER_OCTAVE = 8  # rounding to this grid costs a step at most 9% of its length
_PROBE_VECTORS = 3  # the chance that all of them nearly cancel in one sum is small
_GRID_SHIFT = 0.3  # keeps round numbers, which data often hit, off the grid's jumps


def spread(value: Any, like: Tensor) -> Any:
    """Give a per-problem value trailing dimensions, so that it broadcasts against `like`."""
    if not isinstance(value, Tensor) or value.ndim == 0:
        return value
    return value.reshape(value.shape + (1,) * (like.ndim - value.ndim))


def flatten(tensor: Tensor, batch_ndim: int) -> Tensor:
    """One vector per problem."""
    return tensor.flatten(batch_ndim) if tensor.ndim > batch_ndim else tensor.unsqueeze(-1)


def packed(parts: Sequence[Tensor], batch_ndim: int) -> Tensor:
    """One vector per problem, of all parts."""
    return torch.cat([flatten(part, batch_ndim) for part in parts], -1)


def unpacked(vectors: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of `packed`, for parts shaped as those of `like`."""
    parts = vectors.split([part.shape[vectors.ndim - 1 :].numel() for part in like], -1)
    return list(map(Tensor.reshape_as, parts, like))


def dot(left: Tensor, right: Tensor, batch_ndim: int) -> Tensor:
    """The inner product per problem."""
    return flatten(left * right, batch_ndim).sum(-1)


def norm(tensor: Tensor, batch_ndim: int) -> Tensor:
    """The Euclidean norm per problem."""
    return torch.linalg.vector_norm(flatten(tensor, batch_ndim), dim=-1)


def largest(vectors: Tensor, batch_ndim: int | None = None) -> Tensor:
    """The largest magnitude along the last dimension, or in each problem; zero without entries."""
    vectors = vectors if batch_ndim is None else flatten(vectors, batch_ndim)
    return vectors.abs().amax(-1) if vectors.shape[-1] else vectors.sum(-1)


def tensor_of(value: Scalar) -> Tensor:
    """Unlike `torch.as_tensor`, it moves no tensor to the default device."""
    return value if isinstance(value, Tensor) else torch.tensor(value, device="cpu")


def eps_of(tensor: Tensor) -> float:
    """The relative rounding error of the tensor's dtype."""
    return torch.finfo(tensor.dtype).eps


def zeroed(tensor: Tensor) -> Tensor:
    """With zeros in place of NaN and infinities."""
    return tensor.nan_to_num(0.0, 0.0, 0.0)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient of magnitudes in which 0 / 0 is 0."""
    return numerator / denominator.clamp(min=torch.finfo(denominator.dtype).tiny)


def variation_share(x: Tensor, batch_ndim: int) -> Tensor:
    """Per problem, the range of x over its size: small under an offset, and 1 if x is constant."""
    entries, eps = flatten(x.detach(), batch_ndim), eps_of(x)
    share = largest(entries - entries[..., :1]) / largest(entries)
    return share.clamp(max=1).where(share > PRODUCT_ULPS * eps, 1)


def finite(values: Tensor) -> Tensor:
    """NaN as zero and infinity as a huge number, so that no 0·NaN reaches a shared gradient."""
    if not (values.layout == torch.strided and values.is_floating_point()):
        return values
    # An infinite bound must stay idle, and float16 has no huge number.
    huge = torch.inf if values.dtype == torch.float16 else torch.finfo(values.dtype).max ** 0.4
    return values.nan_to_num(0.0, huge, -huge)


def clamped(v: Tensor, lower: Any, upper: Any) -> Tensor:
    """`clamp`, but below two equal bounds the gradient reaches the lower one in any torch."""
    if _CLAMP_LOSES_GRADIENTS and getattr(lower, "requires_grad", False):
        return v.clamp(min=lower).clamp(max=upper)
    return v.clamp(lower, upper)


def median(values: Tensor) -> Tensor:
    """The median along the last dimension, which stays. Deterministic CUDA refuses torch's own."""
    if values.is_cpu:
        return values.kthvalue((values.shape[-1] + 1) // 2, -1, True).values
    return values.sort().values[..., (values.shape[-1] - 1) // 2, None]


def positive_or(value: Tensor, fallback: Scalar) -> Tensor:
    """The value where it is positive and finite, and `fallback` elsewhere."""
    return torch.where(value.nan_to_num(0.0, 0.0) > 0, value, fallback)


def select(mask: Tensor, chosen: _Tree, other: _Tree) -> _Tree:
    """Per problem, `chosen` where `mask` holds; both may be (named) tuples of tensors."""

    def pick(one: Any, two: Any) -> Any:
        return one if one is two or one is None else torch.where(spread(mask, one), one, two)

    return tree_map(pick, chosen, other)


def join(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    batch = batch_shape({f"part {index}": part.shape[:dim] for index, part in enumerate(parts)})
    return torch.cat([part.expand(batch + part.shape[dim:]) for part in parts], dim)


def total(addends: Sequence[Tensor]) -> Tensor:
    """Their sum, without the operation that Python's `sum` spends on its initial zero."""
    return sum(addends[1:], addends[0])


def matvec(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Matrix times vector with broadcasting; a shared matrix is never copied per problem."""
    if all(size == 1 for size in matrix.shape[:-2]) and matrix.ndim <= vectors.ndim + 1:
        return vectors @ matrix.reshape(matrix.shape[-2:]).mT
    if matrix.shape[:-2] == vectors.shape[:-1]:
        return (vectors.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    if matrix.shape[-1] != vectors.shape[-1]:  # einsum would broadcast a size of 1
        raise ValueError(
            f"a matrix of shape {tuple(matrix.shape)} cannot multiply vectors of shape "
            f"{tuple(vectors.shape)}"
        )
    return torch.einsum("...ij,...j->...i", matrix, vectors)


def on_grid(value: Tensor) -> Tensor:
    """Round up to a geometric grid.

    Step sizes taken from the data are rounded so that they are locally constant, which makes the
    unrolled gradient the exact derivative of the iterations.
    """
    level = torch.ceil(torch.log2(value.detach()) * _STEPS_PER_OCTAVE - _GRID_SHIFT) + _GRID_SHIFT
    return torch.exp2(level / _STEPS_PER_OCTAVE)


def entry_bound(value: Scalar, x: Tensor, batch_ndim: int, *, upper: bool) -> Scalar:
    """Per problem, an upper or lower bound on the grid of a coefficient that broadcasts to x."""
    if not isinstance(value, Tensor):
        return value
    entries = flatten(value[(None,) * (x.ndim - value.ndim)], batch_ndim)
    return on_grid(entries.amax(-1)) if upper else 1 / on_grid(1 / entries.amin(-1))


def power_of_two(value: Tensor) -> Tensor:
    """The nearest power of two, or 1 for zero and non-finite entries: a scale without rounding."""
    return torch.exp2(torch.log2(positive_or(value.detach(), 1.0)).add(0.4).floor())


def fixed_noise(like: Tensor, batch_ndim: int) -> Tensor:
    """A pseudo-random probe, equal for all problems, that leaves the global generator alone."""
    shape = like.shape[batch_ndim:]
    state = torch.arange(1, shape.numel() + 1, device=like.device)
    for _ in range(3):
        state = (state * state + 48271 * state + 11) % 2147483647
    return (state.to(like.dtype) / 2**30 - 1).reshape(shape).expand(like.shape)


def probes(like: Tensor, batch_ndim: int) -> list[Tensor]:
    """Fixed vectors with entries of either sign, and of a size between 1/2 and 1."""
    noise = fixed_noise(like.new_empty(_PROBE_VECTORS, *like.shape[batch_ndim:]), 0)
    return list((noise + noise.sign()) / 2)


def in_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The tensor in `dtype`. Asking takes less time than a `to` that does nothing."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)
