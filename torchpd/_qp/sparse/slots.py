"""What the kernel and its caller exchange besides the data and the solution."""

from typing import Any, NamedTuple

LANES = 8  # doubles in the kernel's vectors


class KernelVariant(NamedTuple):
    """The flags that select a compiled kernel, which has both the forward and the backward pass."""

    in_lanes: Any  # whether it takes `LANES` problems at a time
    is_capped: Any
    is_conic: Any
    is_smoothed: Any  # this one goes to the central path, and differentiates there


class Request(NamedTuple):
    """The numbers that come in, which the kernel keeps under the same names."""

    tol: float
    max_iter: float
    data_eps: float
    is_scaled: bool
    usual_softness: float  # the relative size of the regularization
    smoothing: float
    is_warm: bool  # whether to try the given x and y first
    is_adjoint: bool  # whether to differentiate at them instead


# The kernel's numbers that go out per problem.
REPORT = (
    "status",
    "iterations",
    "residual",
    "violation",
    "relative_violation",
    "indefinite",
    "singular",
    "contested",
)
