"""Finding the tensors that a function closes over, and running it with others in their place.

A partial derivative needs that, and so does a user's function under a transform of `torch.func`.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

_Result = TypeVar("_Result")
Swaps = Mapping[int, tuple[Tensor, Tensor]]  # by id; holding the original keeps its id in use
_active: contextvars.ContextVar[Swaps | None] = contextvars.ContextVar("swaps", default=None)


def active_swaps() -> Swaps:
    return _active.get() or {}


class _Swapping(TorchFunctionMode):
    def __init__(self, swaps: Swaps) -> None:
        self.swaps = swaps

    def meet(self, tensor: Tensor) -> Tensor:
        return self.swaps.get(id(tensor), (tensor, tensor))[1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self.meet, (args, kwargs or {}))
        return func(*args, **kwargs)


class _Recording(_Swapping):
    def __init__(self, matters: Callable[[Tensor], bool]) -> None:
        super().__init__(active_swaps())
        self.matters = matters
        self.seen: dict[int, Tensor] = {}
        self.found: list[Tensor] = []

    def meet(self, tensor: Tensor) -> Tensor:
        tensor = super().meet(tensor)
        if id(tensor) not in self.seen and self.matters(tensor):
            self.found.append(tensor)
        self.seen[id(tensor)] = tensor
        return tensor

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        self.seen.update((id(t), t) for t in tree_leaves(result) if isinstance(t, Tensor))
        return result


def with_captured(
    function: Callable[[], _Result], matters: Callable[[Tensor], bool]
) -> tuple[_Result, list[Tensor]]:
    """Its result, and the tensors that it used without having made them."""
    with _Recording(matters) as recording:
        return function(), recording.found


@contextlib.contextmanager
def swapped(outer: Swaps, old: Sequence[Tensor] = (), new: Sequence[Tensor] = ()) -> Iterator[None]:
    """Torch sees `new` for `old`, which were captured while `outer` was active."""
    inner = {id(one): (one, other) for one, other in zip(old, new, strict=True)}
    swaps = {key: (one, inner.get(id(now), (now, now))[1]) for key, (one, now) in outer.items()}
    if not (swaps := inner | swaps):
        yield
        return
    token = _active.set(swaps)
    try:
        with _Swapping(swaps):
            yield
    finally:
        _active.reset(token)
