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

from .trees import tree_leaves, tree_map_only

_Result = TypeVar("_Result")
Swaps = Mapping[int, tuple[Tensor, Tensor]]  # by id; holding the original keeps its id in use
_active: contextvars.ContextVar[Swaps] = contextvars.ContextVar("swaps")


def active_swaps() -> Swaps:
    """The replacements that an enclosing `swapped` has put in force."""
    return _active.get({})


class _Swapping(TorchFunctionMode):
    """While it is active, every torch function gets the replacements of its tensors."""

    def __init__(self, swaps: Swaps) -> None:
        self.swaps = swaps

    def meet(self, tensor: Tensor) -> Tensor:
        """The tensor that a torch function gets in place of this one."""
        return self.swaps.get(id(tensor), (tensor, tensor))[1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self.meet, (args, kwargs or {}))
        return func(*args, **kwargs)


class _Recording(_Swapping):
    """Also lists in `found` each tensor that `matters` and that no watched call has made."""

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
    """The function's result, and the tensors that matter among those it used but did not make."""
    with _Recording(matters) as recording:
        return function(), recording.found


@contextlib.contextmanager
def swapped(outer: Swaps, old: Sequence[Tensor] = (), new: Sequence[Tensor] = ()) -> Iterator[None]:
    """Torch sees `new` for `old` in this context, and the swaps of `outer` too.

    `old` was captured while `outer` was active, so its replacements may be replaced in turn.
    """
    inner = {id(one): (one, other) for one, other in zip(old, new, strict=True)}
    swaps = {key: (one, inner.get(id(now), (now, now))[1]) for key, (one, now) in outer.items()}
    with contextlib.ExitStack() as stack:
        if swaps := inner | swaps:  # the mode slows every torch call
            stack.callback(_active.reset, _active.set(swaps))
            stack.enter_context(_Swapping(swaps))
        yield
