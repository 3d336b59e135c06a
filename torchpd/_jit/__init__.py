"""What kernels need, whatever they compute. Importing this does not import Numba."""

from . import stamp  # noqa: F401  (taken now, while the files match the loaded code)
