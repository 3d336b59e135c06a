"""A call on DTensors: each rank solves its part, and shared tensors get summed gradients."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial

from .._base.part import Part
from .._base.trees import tree_leaves, tree_map, tree_map_only
from .._methods.implicit import gradients
from .._solution import LIMITS, OBJECTIVE, Solution
from .layer import Layer
from .layout import Argument, MeshLayout
from .ranks import Team
from .solver import Pair

_MATRICES = "matrix", "Q"  # attributes of terms and operators with two dimensions of their own


def _mapped(value: Any, name: str, convert: Callable[[str, Tensor], Tensor]) -> Any:
    """A copy of the value with each tensor converted, also those in tuples, terms and operators."""
    if isinstance(value, Tensor):
        return convert(name, value)
    if type(value) is tuple:
        return tuple(_mapped(part, f"{name}[{i}]", convert) for i, part in enumerate(value))
    if isinstance(value, Part):
        value = copy.copy(value)
        vars(value).update({k: _mapped(v, f"{name}.{k}", convert) for k, v in vars(value).items()})
    return value


def _leaves(results: Sequence[Tensor]) -> list[Tensor]:
    """The leaves of the results' graph, among them what a user's function closes over."""
    waiting: list[Any] = [result.grad_fn for result in results]
    seen, found = {None}, []
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


class _RankGraph(torch.autograd.Function):
    """The rank's own graph as one node, so that an error in it reaches the other ranks."""

    @staticmethod
    def forward(ctx: Any, graph: tuple[_Call, Any, Any, Any], *inputs: Tensor) -> Any:
        """`graph` holds the call, its results, their leaves, and the ranks that share each leaf."""
        ctx.call, results, ctx.leaves, ctx.sharing = graph
        ctx.save_for_backward(*results)
        ctx.set_materialize_grads(False)
        # The caller may change them in place.
        return tuple(r.detach().clone() if r.requires_grad else r.detach() for r in results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "a call on DTensors has first derivatives only; leave out create_graph=True"
            )
        with ctx.call.together():
            found = gradients(ctx.saved_tensors, ctx.leaves, grads)
        parts = zip(ctx.leaves, found, ctx.sharing, strict=True)
        return None, *[_summed(*part) for part in parts]


def _summed(leaf: Tensor, grad: Tensor, team: Team) -> Tensor:
    """A leaf's gradient, summed over the ranks that share the leaf."""
    if not team.groups:
        return grad
    if leaf.layout == torch.strided:
        return team.reduced(grad)
    parts = [part.to(grad.device) for part in team.gathered(grad.to_sparse_coo().cpu())]
    return sum(parts[1:], parts[0]).coalesce().to_sparse(layout=leaf.layout)


class _Objective:
    """Computes the objective of all ranks' problems. That takes all ranks, so no copy can."""

    def __init__(self, call: _Call, local: Solution) -> None:
        self.call, self.local = call, local

    def __call__(self) -> Tensor:
        with self.call.together():
            value = getattr(self.local.status, OBJECTIVE)
            value = value if isinstance(value, Tensor) else value()
        return self.call.layout.whole(self.call.joined([value])[0], None, Partial()).full_tensor()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return torch.empty(0).__reduce_ex__(protocol)


class _Call:
    """One call of a layer on DTensors, as this rank sees it.

    Attributes:
        along: The dimensions of the mesh that shard the signal.
        everyone, neighbours: The ranks that share the call, and those that share this signal.
    """

    def __init__(self, layer: Layer, given: Mapping[str, Any]) -> None:
        listed: dict[str, Argument] = {}

        def note(name: str, tensor: Tensor) -> Tensor:
            own = layer._own_ndim(name)
            least = 1 + (name.rpartition(".")[2] in _MATRICES or name in ("A", "B", "C"))
            listed[name] = Argument(tensor, least if own is None else own, own is not None)
            return tensor

        for name, value in given.items():
            _mapped(value, name, note)
        if not any(isinstance(argument.tensor, DTensor) for argument in listed.values()):
            raise ValueError("warm_start holds DTensors but the problem does not; gather it")
        self.layer = layer
        self.layout = MeshLayout(type(layer).__name__, listed, layer._signal_ndim())
        cuts = self.layout.cuts
        self.along = [axis for axis, cut in cuts.items() if cut.is_signal]
        self.everyone, self.neighbours = self.team(list(cuts)), self.team(self.along)
        self.inputs: list[tuple[Tensor, Tensor, Team]] = []  # outside, inside, and who shares it

    def team(self, axes: Sequence[int]) -> Team:
        return Team(self.layout.mesh, axes)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An error inside is raised on all ranks."""
        with self.everyone.together(), self.neighbours.together():
            yield

    def local(self, name: str, tensor: Tensor) -> Tensor:
        """This rank's part of an argument. If it needs a gradient, it starts a graph of its own."""
        sharing = list(self.layout.cuts)
        if isinstance(tensor, DTensor):
            sharing = [axis for axis in sharing if tensor.placements[axis].is_replicate()]
            tensor = tensor.to_local()
        if tensor.requires_grad and torch.is_grad_enabled():
            outside, tensor = tensor, tensor.detach().requires_grad_()
            self.inputs.append((outside, tensor, self.team(sharing)))
        return self.layout.narrowed(name, tensor)

    def joined(self, results: Sequence[Tensor]) -> Sequence[Tensor]:
        """The results with their graph joined to the caller's, through one `_RankGraph` node."""
        if not torch.is_grad_enabled():
            return results
        known = {id(inside) for _, inside, _ in self.inputs}
        parameters = [
            p for p in self.layer.parameters() if p.requires_grad and type(p) is not DTensor
        ]
        used = {id(leaf): leaf for leaf in _leaves(results) if id(leaf) not in known}
        # All ranks must sum the gradients in the same order, so the parameters come first.
        others = [used.pop(id(p)) for p in parameters if id(p) in used] + list(used.values())
        if len(set(self.everyone.gathered(str([leaf.shape for leaf in others])))) > 1:
            raise RuntimeError(
                "the ranks' solves depend on different tensors that need gradients; give every "
                "rank at least one problem, and the same functions"
            )
        nobody = self.team([])
        extra = [(t, t, nobody if isinstance(t, DTensor) else self.everyone) for t in others]
        if not (inputs := self.inputs + extra):
            return results
        outside, leaves, sharing = zip(*inputs, strict=True)
        return _RankGraph.apply((self, results, leaves, sharing), *outside)  # type: ignore[no-any-return]

    def whole(self, found: Solution) -> Solution:
        """x and the dual as DTensors, with the status, iterations and residual of all problems."""
        (x, dual, *per_problem), layout = found, self.layout
        point = tree_map_only(Tensor, lambda t: layout.whole(t, -layout.signal_ndim), (x, dual))
        return Solution(
            *point, *(layout.whole(t.detach(), None).full_tensor() for t in per_problem)
        )


def solve_sharded(layer: Layer, solve: Callable[..., Solution], given: dict[str, Any]) -> Solution:
    """Solves this rank's part by `solve`, which takes the `given` arguments by name."""
    start, callback = given.pop("warm_start", None), given.pop("callback", None)
    call = _Call(layer, given)
    layout = call.layout
    if callback is not None and len(call.along) < len(layout.cuts):
        raise ValueError("a callback needs all ranks in step, so not a sharded batch; leave it out")

    with call.together():
        local = {name: _mapped(value, name, call.local) for name, value in given.items()}
        start = Pair(start.x, start.dual) if isinstance(start, Solution) else start
        local["warm_start"] = tree_map_only(Tensor, layout.local_start, start)
        local["callback"] = callback and (lambda step: callback(call.whole(step)))
        if call.along:
            found = layer.torchpd_solve_slices(
                call.neighbours, layout.cuts[call.along[0]].size, given, local
            )
        else:
            found = solve(**local)
        layout.check_batch(found.status.shape)
    results = tree_leaves((found.x, found.dual))
    needs = [result.requires_grad for result in results]
    joined = call.joined(results)
    # A rank whose results need no gradient must still take part in the others' backward pass.
    kept = [
        new if need or not any(needs) else old
        for old, new, need in zip(results, joined, needs, strict=True)
    ]
    in_order = iter(kept)
    x, dual = tree_map(lambda _: next(in_order), (found.x, found.dual))
    solution = call.whole(found._replace(x=x, dual=dual))
    setattr(solution.status, OBJECTIVE, _Objective(call, found))
    if hasattr(found.status, LIMITS):
        setattr(solution.status, LIMITS, getattr(found.status, LIMITS))
    return solution
