"""An accelerator for machines without one. As a pytest plugin, it adds the device "twin".

Its tensors point into memory of the CPU, where each operation runs on views of it. Like a GPU, it
refuses operations on mixed devices, and its new memory holds no zeros. Importing it changes the
whole process.
"""

import collections

import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("twin")
DEVICE, aten = torch.device("twin", 0), torch.ops.aten
counts = collections.Counter()  # of "bytes to host"
_CPU = torch.DispatchKeySet(torch.DispatchKey.CPU)
_VIEWS = ["as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"]
_TAKE_CPU_INDICES = aten.index, aten._index_put_impl_
_point_at = aten.set_.source_Storage_storage_offset


def _like(tensor, storage, blank):
    _point_at.redispatch(
        _CPU, blank, storage, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    torch._C._set_conj(blank, tensor.is_conj())
    torch._C._set_neg(blank, tensor.is_neg())
    return blank


def _to_device(tensor, blank=None):
    memory = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, len(memory))
    storage.memory = memory  # keeps it alive
    blank = torch._C._acc.create_empty_tensor((0,), tensor.dtype) if blank is None else blank
    return _like(tensor, storage, blank)


def _to_cpu(tensor):
    if tensor.device.type != DEVICE.type:
        return tensor
    blank = torch.empty(0, dtype=tensor.dtype, device="cpu")
    if not tensor.numel():
        return blank.new_empty(tensor.shape)
    return _like(tensor, tensor.untyped_storage().memory, blank)


def _as_declared(value, argument):
    """Torch hands a fallback the number in `tensor % 3` as it is, but does not take it back."""
    is_number = isinstance(value, int | float | complex) and argument.type == torch.TensorType.get()
    return torch.tensor(np.array(value), device="cpu") if is_number else value


def _run(op, *args, **keywords):
    if "out" in keywords:
        args = tuple(map(_as_declared, args, op._schema.arguments))
    tensors = [leaf for leaf in tree_leaves((args, keywords)) if isinstance(leaf, torch.Tensor)]
    is_copy, is_new = op.overloadpacket is aten._copy_from, "empty" in op.name()
    others = [t for t in tensors if t.is_cpu and t.ndim]
    if op.overloadpacket in _TAKE_CPU_INDICES:
        others = [t for t in others if t is args[0] or t.is_floating_point()]
    if others and not is_copy:
        raise RuntimeError(f"{op} got tensors on both twin and cpu")
    views = {id(tensor): _to_cpu(tensor) for tensor in tensors}
    own, named = tree_map_only(torch.Tensor, lambda t: views[id(t)], (args, keywords))
    if is_copy:
        counts["bytes to host"] += args[1].is_cpu * args[0].nbytes
        own[1].copy_(own[0])
        return args[1]
    result = op(*own, **named | ({"device": "cpu"} if "device" in named else {}))
    if is_new and result.is_floating_point():
        result.fill_(torch.nan)
    given = {id(views[id(tensor)]): tensor for tensor in tensors}

    def returned(found):
        if (known := given.get(id(found))) is None:
            return _to_device(found)
        return known if known.shape == found.shape else _to_device(found, known)

    return tree_map_only(torch.Tensor, returned, result)


_everything, _own = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_everything.fallback(_run, "PrivateUse1")
for _name in _VIEWS:
    _view = getattr(aten, _name).default
    _own.impl(_name, lambda *args, op=_view: op.redispatch(_CPU, *args), "PrivateUse1")
for _key in ("Conjugate", "Negative"):  # these would resolve their bit by a copy, without end
    _own.impl("_copy_from", torch.library.fallthrough_kernel, _key)
