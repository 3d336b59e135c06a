"""What a model must be like to become a layer. Each error names the culprit."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import cvxpy as cp

from ..._base import arguments

_LONGEST_NAME = 200


def named(expression: Any) -> str:
    """Returns its formula on one line, cut short for a message."""
    return textwrap.shorten(str(expression), _LONGEST_NAME)


def _check_list(name: str, given: Any, kind: type) -> None:
    if not isinstance(given, list | tuple):
        came = arguments.describe(given)
        raise ValueError(f"The layer's {name} must be provided as a list or tuple, got {came}")
    for leaf in given:
        if not isinstance(leaf, kind):
            raise ValueError(
                f"{name} must hold objects of cvxpy.{kind.__name__}, got {named(leaf)} of type "
                f"{type(leaf).__name__}"
            )


def _check_parameters(problem: Any, parameters: Sequence[Any]) -> None:
    """Raises unless they are those of the problem, each once."""
    _check_list("parameters", parameters, cp.Parameter)
    used, listed = problem.parameters(), [p.id for p in parameters]
    known = {p.id for p in used}
    faults = [f"{p.name()} is missing" for p in used if p.id not in listed]
    faults += [f"{p.name()} is not in the problem" for p in parameters if p.id not in known]
    faults += [f"{p.name()} is listed twice" for p in used if listed.count(p.id) > 1]
    if faults:
        raise ValueError(
            f"The layer's parameters must exactly match problem.parameters(): {', '.join(faults)}"
        )


def _check_outputs(problem: Any, variables: Sequence[Any]) -> None:
    """Raises unless they are variables or dual variables of the problem."""
    _check_list("variables", variables, cp.Variable)
    if not variables or not problem.variables():
        raise ValueError("variables must list at least one output, of a problem with variables")
    known = {v.id for v in problem.variables()}
    known |= {v.id for constraint in problem.constraints for v in constraint.dual_variables}
    for variable in variables:
        if variable.id not in known:
            raise ValueError(
                f"variables must be a subset of problem.variables() and of the constraints' "
                f"dual_variables, but {variable.name()} is neither"
            )


def check_leaves(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    """Raises unless the lists fit the problem, and all its leaves are real and continuous."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {arguments.describe(problem)}")
    _check_parameters(problem, parameters)
    _check_outputs(problem, variables)
    discrete = [
        v for v in problem.variables() if v.attributes["boolean"] or v.attributes["integer"]
    ]
    discrete += [c for c in problem.constraints if isinstance(c, cp.constraints.FiniteSet)]
    if discrete:
        raise ValueError(
            f"{named(discrete[0])} is integer or boolean, so the problem is not convex and has no "
            "derivative; relax it to an interval"
        )
    for leaf in *problem.variables(), *parameters:
        if leaf.is_complex():
            raise ValueError(
                f"{named(leaf)} is complex; state the problem in real and imaginary parts"
            )


def _follows(part: Any, gp: bool, dpp: bool) -> bool:
    return part.is_dgp(dpp=dpp) if gp else part.is_dcp(dpp=dpp)


def check_rules(parts: Sequence[Any], gp: bool, dpp: bool) -> None:
    """Raises if a part breaks CVXPY's rules, and names the smallest expression that does."""
    for part in parts:
        if _follows(part, gp, dpp):
            continue
        culprit = part
        while inner := [arg for arg in culprit.args if not _follows(arg, gp, dpp)]:
            culprit = inner[0]
        if dpp:
            raise not_dpp(culprit)
        hint = "; if it is a geometric program, pass gp=True" * (not gp and part.is_dgp())
        raise ValueError(
            f"Problem must be DPP, but {named(culprit)} is not even {'DGP' if gp else 'DCP'}{hint}"
        )


def not_dpp(culprit: Any) -> ValueError:
    return ValueError(
        f"Problem must be DPP, but {named(culprit)} is not. Compute products and functions of "
        "parameters in torch and pass the result as one parameter, or give a factor its own "
        "variable. quad_form(x, P) with a parameter as P must be a term of the objective, and its "
        "x must hold no parameter"
    )
