"""`TVReconstruct`: TV-regularized inversion of a linear measurement."""

from .running import reconstructed
from .statement import Arguments, checked_statement

# What `_general` builds on.
__all__ = ["Arguments", "checked_statement", "reconstructed"]
