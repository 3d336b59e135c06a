"""TV of a signal whose first axis is dealt out among ranks."""

from .op import ShardedOp

__all__ = ["ShardedOp"]
