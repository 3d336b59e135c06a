"""What the settings of other solvers mean here."""

from __future__ import annotations

from collections.abc import Mapping

from .._base import arguments

_TOLERANCES = (
    "eps",
    "eps_abs",
    "eps_rel",
    "tol",
    "tol_gap_abs",
    "tol_gap_rel",
    "tol_feas",
    "abstol",
    "reltol",
    "feastol",
)
_CAPS = ("max_iters", "max_iter")
# Other solvers return their last point when a tolerance is out of reach, so users ask for 1e-12.
# Above this range the active constraints, and with them the gradient, would be in doubt.
_TIGHTEST, _LOOSEST = 1e-9, 1e-6


def translated(given: object) -> tuple[dict[str, float], list[str]]:
    """Returns our options, and the names of what has no meaning here."""
    if given is None:
        return {}, []
    if not isinstance(given, Mapping):
        raise TypeError(f"solver_args must be a dict, got {arguments.describe(given)}")
    options: dict[str, float] = {}
    ignored = []
    for key, value in given.items():
        name = f"solver_args[{key!r}]"
        if key in _TOLERANCES:
            asked = max(arguments.number(name, value), _TIGHTEST)
            options["tol"] = min(asked, options.get("tol", _LOOSEST))
        elif key in _CAPS:
            whole = isinstance(value, float) and value.is_integer()
            options["max_iter"] = arguments.count(name, int(value) if whole else value)
        elif not (key == "verbose" and not value):
            ignored.append(name)
    return options, ignored
