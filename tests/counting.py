"""What a GPU would be asked to do, counted on any device."""

import collections

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
HOST_READS = (
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten.equal,
    aten.is_nonzero,
    aten._unique2,
)
MASKED = (aten.index, aten.index_put, aten.index_put_)
NO_KERNEL = (aten.empty, aten.empty_like, aten.new_empty, aten._unsafe_view, aten.scalar_tensor)
NO_KERNEL += (aten.promote_types,)


class Watch(TorchDispatchMode):
    """Every operation but a view or an allocation counts as one launch."""

    def __init__(self):
        super().__init__()
        self.syncs, self.seen, self.dtypes = 0, collections.Counter(), set()

    @property
    def launches(self):
        return self.seen.total()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kind = op.overloadpacket
        masks = kind in MASKED and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.syncs += kind in HOST_READS or masks
        self.seen[kind.__name__] += not (op.is_view or kind in NO_KERNEL)
        result = op(*args, **(kwargs or {}))
        self.dtypes.add(getattr(result, "dtype", None))
        return result
