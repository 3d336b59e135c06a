"""CVXPY rewrites the atoms as cones; the matrices are put together here."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import constraints as kinds
from cvxpy.reductions import Complex2Real, Dcp2Cone, Dgp2Dcp
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.utilities.solver_context import SolverInfo

from ..model import Model, Monomials, Output, ParameterSource, added, constants
from . import leaves, quadratics, validation
from .coefficients import Coefficients
from .layout import RowLayout, numbered
from .quadratics import QuadraticTerm

_CONES = [
    kinds.Zero,
    kinds.NonNeg,
    kinds.SOC,
    kinds.PSD,
    kinds.ExpCone,
    kinds.PowCone3D,
    kinds.PowConeND,
]
_APPROXIMATED = kinds.RelEntrConeQuad, kinds.OpRelEntrConeQuad


def _unique(items: Sequence[Any]) -> list[Any]:
    return list({item.id: item for item in items}.values())


class _RealParts(Complex2Real):
    """For complex constants. Variables and parameters are real."""

    def canonicalize_expr(self, expr: Any, real: Any, imag: Any, *maps: Any) -> Any:
        if not expr.args and expr.is_complex():
            # CVXPY drops a real part below 1e-5, in any units. It keeps the rounding error of
            # exp(iπ), which the solver would scale up to a constraint.
            z = expr.value
            return [cp.Constant(part * (abs(part) > 1e-12 * abs(z))) for part in (z.real, z.imag)]
        if isinstance(expr, cp.quad_over_lin) and imag[0] is not None:
            # CVXPY stacks the parts entry by entry, which is slow and ignores `axis`.
            return expr.copy(real) + expr.copy([imag[0], real[1]]), None
        return super().canonicalize_expr(expr, real, imag, *maps)


class _Rewriting:
    """The problem on its way to an affine objective, quadratic forms and affine cones.

    Attributes:
        renamed: By the id of a variable or constraint of the user's, the id that it has now.
        logarithms: By the id of a parameter's logarithm, that of the parameter.
    """

    def __init__(self, problem: Any, gp: bool) -> None:
        self.renamed = {item.id: item.id for item in (*problem.variables(), *problem.constraints)}
        self.logarithms: dict[int, int] = {}
        self.forms: list[QuadraticTerm] = []
        parts = problem.objective, *problem.constraints
        validation.check_rules(parts, gp, dpp=False)
        if gp:
            validation.check_rules(parts, gp, dpp=True)
            problem = self.in_logarithms(problem)
        self.variables = problem.variables()
        if _RealParts().accepts(problem):
            problem = self.applied(_RealParts(), problem)
        self.maximize = isinstance(problem.objective, cp.Maximize)
        constraints = _unique(problem.constraints)
        constraints += [c for variable in self.variables for c in variable.domain]
        cost = quadratics.without_forms(problem.objective.expr, self.forms, constraints)
        validation.check_rules([type(problem.objective)(cost), *constraints], False, dpp=True)
        self.in_cones(cp.Problem(cp.Minimize(-cost if self.maximize else cost), constraints))

    def applied(self, reduction: Any, problem: Any) -> Any:
        """Returns the reduced problem, and follows the ids of its constraints."""
        problem, inverse = reduction.apply(problem)
        self.renamed = {old: inverse.cons_id_map.get(now, now) for old, now in self.renamed.items()}
        return problem

    def in_logarithms(self, problem: Any) -> Any:
        """Returns the convex form of a geometric program."""
        reduction = Dgp2Dcp()
        problem = self.applied(reduction, problem)
        methods = vars(reduction.canon_methods)
        self.renamed |= {old.id: new.id for old, new in methods["_variables"].items()}
        self.logarithms = {new.id: old.id for old, new in methods["_parameters"].items()}
        return problem

    def in_cones(self, given: Any) -> None:
        """Sets the affine `cost` and the cone `constraints`, and adds the objective's forms."""
        # `perspective` asks the solver of this name for a nested problem's data.
        context = SolverInfo(solver=cp.CLARABEL, supported_constraints={*_CONES})
        problem = self.applied(Dcp2Cone(quad_obj=True, solver_context=context), given)
        self.cost = quadratics.without_forms(problem.objective.expr, self.forms, [])
        problem = cp.Problem(cp.Minimize(self.cost), problem.constraints)
        if any(isinstance(constraint, _APPROXIMATED) for constraint in problem.constraints):
            problem = self.applied(ApproxCone2Cone(), problem)
        own = {variable.id for variable in self.variables}
        found = _unique([*problem.variables(), *(form.x for form in self.forms)])
        domains = [c for variable in found if variable.id not in own for c in variable.domain]
        self.constraints = _unique(problem.constraints) + domains


def _cost(stated: _Rewriting, coefficients: Coefficients) -> Monomials:
    """Returns the symmetric cost on all variables' entries and the constant, stand-ins included."""
    linear, starts = coefficients.of([stated.cost]), coefficients.starts
    linear = linear.where(linear.column.argsort(kind="stable"))
    parts = [linear._replace(row=np.full_like(linear.row, coefficients.width))]
    for form in stated.forms:
        if form.matrix.parameters():
            flat = coefficients.of([form.matrix])
            row, column = divmod(flat.row, form.x.size)
            matrix = flat._replace(row=row, column=column)
        else:
            entries = scipy.sparse.coo_array(form.matrix.value)
            matrix = constants(entries.row, entries.col, entries.data)
        first, start = starts[form.stand_in.id], starts[form.x.id]
        own = linear.where(
            np.arange(*linear.column.searchsorted([first, first + form.stand_in.size]))
        )
        matrix = quadratics.weighted(form, matrix, own._replace(row=own.column - first))
        parts.append(matrix._replace(row=matrix.row + start, column=matrix.column + start))
    return added(*parts, *(part.transposed() for part in parts))


def _columns(variables: list[Any], stated: _Rewriting, coefficients: Coefficients) -> np.ndarray:
    """Returns the place in z of each entry of each variable and of the constant, or −1 for none."""
    gone = {form.stand_in.id for form in stated.forms}
    parts = [
        np.full(v.size, -1)
        if v.id in gone
        else leaves.representatives(v, coefficients.starts[v.id])
        for v in variables
    ]
    same = np.hstack([*parts, coefficients.width])
    return np.where(same < 0, -1, np.cumsum(same == np.arange(len(same)))[same] - 1)


def _sources(
    stated: _Rewriting, used: list[Any], parameters: Sequence[Any]
) -> list[ParameterSource]:
    """Returns one for each parameter that is `used` by now, and then for the user's other ones."""
    ids, logarithms = [p.id for p in parameters], stated.logarithms
    sources = [
        ParameterSource(ids.index(logarithms.get(p.id, p.id)), p.id in logarithms, int(p.size))
        for p in used
    ]
    known = {source.parameter for source in sources}
    return sources + [
        ParameterSource(i, False, int(p.size)) for i, p in enumerate(parameters) if i not in known
    ]


def _dual_entries(problem: Any, stated: _Rewriting, layout: RowLayout, dual: Any) -> np.ndarray:
    """Returns the numbers of the entries that a constraint's dual variable belongs to."""
    duals = {v.id: (c, k) for c in problem.constraints for k, v in enumerate(c.dual_variables)}
    constraint, which = duals[dual.id]
    if isinstance(constraint, _APPROXIMATED) or constraint.is_complex():
        raise ValueError(f"CVXPY defines no real dual value of {validation.named(constraint)}")
    return layout.duals[stated.renamed[constraint.id]][which].reshape(dual.shape)


def read(
    problem: Any, parameters: Sequence[Any], wanted: Sequence[Any], gp: bool, backend: str | None
) -> Model:
    """Checks the problem, and returns it as a cone program with the `wanted` outputs."""
    validation.check_leaves(problem, parameters, wanted)
    stated = _Rewriting(problem, gp)
    layout = RowLayout(stated.constraints)
    parts = [stated.cost, *layout.expressions]
    for form in stated.forms:
        parts += form.stand_in, form.x, form.matrix
    variables = _unique([*stated.variables, *(v for part in parts for v in part.variables())])
    used = _unique([p for part in parts for p in part.parameters()])

    coefficients = Coefficients(variables, used, backend)
    columns, (places, weights) = _columns(variables, stated, coefficients), layout.places()
    kept = np.flatnonzero(columns >= 0)
    to_z = constants(kept, columns[kept])
    rows = coefficients.of(layout.expressions)
    rows = rows._replace(row=places[rows.row]).scaled(weights[rows.row]).times(to_z)
    cost = _cost(stated, coefficients).times(to_z).transposed().times(to_z)

    def output(variable: Any) -> Output:
        if variable.id not in stated.renamed:
            entries = _dual_entries(problem, stated, layout, variable)
            return Output(True, places[entries], weights[entries])
        index = columns[numbered(variable.shape, coefficients.starts[stated.renamed[variable.id]])]
        return Output(False, index.clip(0), np.where(index < 0, 0.0, 1.0))

    sources = _sources(stated, used, parameters)
    return Model(
        cost.summed(),
        rows.summed(),
        int(columns[-1]),
        layout.height("zero"),
        layout.height(),
        layout.cones(),
        list(map(output, wanted)),
        sources,
        [
            leaves.slot(p, ParameterSource(i, True, p.size) in sources)
            for i, p in enumerate(parameters)
        ],
        stated.maximize,
    )
