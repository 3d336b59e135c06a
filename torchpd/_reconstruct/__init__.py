"""`TVReconstruct`: TV-regularized inversion of a linear measurement."""

from .running import reconstructed
from .statement import Arguments

# What `_general` builds on.
__all__ = ["Arguments", "reconstructed"]
