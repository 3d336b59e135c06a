"""Rules for the penalty and step sizes of each iteration."""

from ._accelerated import Accelerated
from ._constant import Constant
from ._learned import Learned

__all__ = ["Accelerated", "Constant", "Learned"]
