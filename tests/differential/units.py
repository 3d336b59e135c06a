"""CVXPY models with data near 1. Clarabel solves them, and `CvxpyLayer` a copy in other units.

If DIFFERENTIAL_CACHE names a folder, Clarabel's answers are kept there.
"""

import functools
import hashlib
import json
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchpd
from torchpd import Status

from . import atoms, reference

AGREEMENT = 1e-3
VIOLATION = 1e-4  # of a constraint in natural units, where its size is near 1
STEP = 1e-2  # Clarabel's x has too few digits for a shorter one
STEEPEST = 20  # an x that moves faster with the data is ill-conditioned or not unique
BATCH, SAMPLE = 9, 5
FLOAT32_DECADES = 30  # of its 38, which leaves room for the gradients
VERDICTS = {"optimal": "SOLVED", "infeasible": "INFEASIBLE", "unbounded": "UNBOUNDED"}
SIZES = {atoms.REAL: 3, atoms.POSITIVE: 3, atoms.POSITIVE_SCALAR: 1, atoms.MATRIX: 6}
POSITIVE_KINDS = (atoms.POSITIVE, atoms.POSITIVE_SCALAR)
DEFINITE_KINDS = (atoms.DEFINITE, atoms.SMALL_DEFINITE)


def times(factor, expression):
    return expression if np.all(factor == 1) else cp.multiply(factor, expression)


def congruent(factor, order):
    """What D·X·D multiplies the entries of X by, where `factor` is D²."""
    return np.sqrt(np.outer(factor, factor)) if np.ndim(factor) else np.full((order,) * 2, factor)


def smallest(kind, value):
    """How far inside its domain an argument is."""
    if kind in DEFINITE_KINDS:
        return np.linalg.eigvalsh(value)[0]
    return np.min(value) if kind in POSITIVE_KINDS else np.inf


def evaluated(atom, arguments):
    """The atom in natural units, with arguments just outside its domain moved inside."""
    inside = []
    for kind, value in zip(atom.kinds, arguments, strict=True):
        if kind in DEFINITE_KINDS:
            value = value + max(1e-12 - smallest(kind, value), 0) * np.eye(len(value))
        inside.append(cp.Constant(np.maximum(value, 1e-12) if kind in POSITIVE_KINDS else value))
    return atom.function(1.0, *inside).value


class Statement:
    """A seed's model, in the units that `factors` names. No random draw depends on these.

    z holds the entries of all variables, and every constraint has room at `center`.
    """

    def __init__(self, seed, factors):
        self.rng = rng = np.random.default_rng([seed, 0])
        self.factors, self.scalable = factors, {}
        self.parameters, self.values, self.parameter_units = [], [], []
        self.variables, self.variable_units = [], []
        self.costs, self.constraints, self.words = [], [], []
        self.rules, self.domains = [], []  # what the answer is held to, in natural units
        self.status = rng.choice(list(VERDICTS.values()), p=[22 / 24, 1 / 24, 1 / 24])
        # Any run of seeds as long as the table covers it.
        names = [[*atoms.ATOMS][seed % len(atoms.ATOMS)]]
        names += rng.choice([*atoms.ATOMS], rng.choice(3, p=[0.5, 0.3, 0.2])).tolist()
        curved = rng.random() < 0.5
        self.order = int(rng.integers(2, 4))
        square = {atoms.SYMMETRIC, atoms.DEFINITE} & set(atoms.ATOMS[names[0]].kinds)
        self.add_variables(
            has_matrix=rng.random() < (0.5 if square else 0.12),
            confined=not curved or self.status == "INFEASIBLE",
        )
        self.objective_unit = self.factor("objective")
        cost = rng.normal(size=len(self.center))
        if self.status == "UNBOUNDED":
            cost[-1] = -1
        self.costs.append(self.given("cost", cost, self.objective_unit / self.units) @ self.z)
        if curved:
            self.add_quadratic()
        for index, name in enumerate(names):
            self.add_atom(f"atom{index}", name)
        if rng.random() < 0.3:
            self.add_row("row", self.coefficients(1)[0], equal=rng.random() < 0.5)
        if self.status == "INFEASIBLE":
            self.cut = self.add_row("cut", self.coefficients(1)[0], equal=False)
        total = sum(self.costs[1:], self.costs[0])
        objective = cp.Maximize(-total) if rng.random() < 0.3 else cp.Minimize(total)
        self.problem = cp.Problem(objective, self.constraints)

    def factor(self, name, entries=0, default=1.0, stretch=1.0):
        self.scalable[name] = entries, stretch
        return self.factors.get(name, default)

    def given(self, name, value, unit, **attributes):
        """unit·value, by way of a parameter that is in this unit unless it has its own."""
        parameter = cp.Parameter(np.shape(value), name=name, **attributes)
        own = self.factor(name, default=unit)
        self.parameters.append(parameter)
        self.values.append(np.array(value, dtype=float))
        self.parameter_units.append(own)
        return times(unit / own, parameter)

    def value_of(self, parameter_name):
        return self.values[[p.name() for p in self.parameters].index(parameter_name)]

    def add_variables(self, has_matrix, confined):
        rng, n = self.rng, int(self.rng.integers(3, 6))
        budget = rng.random() < 0.4
        bounds = rng.choice(["box", "box attribute", "nonneg", "nonneg attribute"])
        bounds = bounds if confined or rng.random() < 0.5 else "free"
        budget = budget or (confined and "nonneg" in bounds)
        unit = self.factor("x", n, stretch=1.5 if budget else 1.0)
        centers = [rng.uniform(0.5, 1.5, n)]
        low, high = centers[0] - rng.uniform(0.5, 2, n), centers[0] + rng.uniform(0.5, 2, n)
        attributes = {
            "box attribute": {"bounds": [low * unit, high * unit]},
            "nonneg attribute": {"nonneg": True},
        }
        x = cp.Variable(n, name="x", **attributes.get(bounds, {}))
        self.variables.append(x)
        self.variable_units.append(unit * np.ones(n))
        self.words.append(f"{bounds} x")
        if "nonneg" in bounds:
            low, high = np.zeros(n), np.full(n, np.inf)
        if bounds != "free":
            self.rules.append(("bounds", lambda z: np.maximum(low - z[:n], z[:n] - high)))
        if bounds in ("box", "nonneg"):
            own = self.factor("bounds", n, default=unit)
            self.constraints.append(times(own / unit, x) >= low * own)
            if bounds == "box":
                self.constraints.append(times(own / unit, x) <= self.given("high", high, own))
        if has_matrix:
            centers.append(self.add_matrix(n))
        if self.status == "UNBOUNDED":
            self.variables.append(cp.Variable(1, name="ray"))
            self.variable_units.append(self.factor("ray") * np.ones(1))
            centers.append(np.zeros(1))
        self.center = np.concatenate(centers)
        self.units = np.concatenate([unit.ravel() for unit in self.variable_units])
        flat = [cp.vec(v, order="C") if v.ndim == 2 else v for v in self.variables]
        self.z = cp.hstack(flat) if len(flat) > 1 else x
        entries = np.eye(len(self.center))
        if budget:
            self.add_row("budget", entries[:n].sum(0), rng.random() < 0.6, np.max(unit), 1.5)
        if has_matrix and (confined or rng.random() < 0.5):
            trace = entries[n : n + self.order**2 : self.order + 1].sum(0)
            self.add_row("trace", trace, rng.random() < 0.5, self.variable_units[1].max())
        if self.status == "UNBOUNDED":
            self.add_row("ray's row", entries[0] - entries[-1], equal=False)

    def add_matrix(self, start):
        order, by_attribute = self.order, self.rng.random() < 0.6
        Z = cp.Variable((order, order), name="Z", **{"PSD" if by_attribute else "symmetric": True})
        self.variables.append(Z)
        self.variable_units.append(congruent(self.factor("Z", order), order))
        self.constraints += [] if by_attribute else [Z >> 0]
        self.words.append("PSD Z" if by_attribute else "Z >> 0")

        def violation(z):
            return -smallest(atoms.DEFINITE, z[start : start + order**2].reshape(order, order))

        self.rules.append(("Z >> 0", violation))
        return self.definite(order).ravel()

    def definite(self, order):
        rotation = np.linalg.qr(self.rng.normal(size=(order, order)))[0]
        return (rotation * self.rng.uniform(0.6, 1.6, order)) @ rotation.T

    def coefficients(self, count):
        """Rows without the ray, and with zeros."""
        size = len(self.center) - (self.status == "UNBOUNDED")
        kept = self.rng.random((count, size)) < self.rng.choice([0.4, 1])
        kept[np.arange(count), self.rng.integers(size, size=count)] = True
        rows = self.rng.choice([-1, 1], kept.shape) * self.rng.uniform(0.3, 1.5, kept.shape) * kept
        rows /= np.sqrt(kept.sum(1, keepdims=True))
        return np.pad(rows, [(0, 0), (0, len(self.center) - size)])

    def add_row(self, name, row, equal, unit=1.0, stretch=1.0):
        unit = self.factor(name, default=unit, stretch=stretch)
        limit = row @ self.center + (0 if equal else self.rng.uniform(0.1, 0.5))
        left, right = (row * unit / self.units) @ self.z, self.given(f"{name}.limit", limit, unit)
        self.constraints.append(left == right if equal else left <= right)
        size = max(abs(limit), 1)
        excess = np.abs if equal else np.positive
        self.rules.append((name, lambda z: excess(row @ z - limit) / size))
        self.words.append(f"{name} {'==' if equal else '<='}")
        return left

    def add_quadratic(self):
        size, unit = len(self.center) - (self.status == "UNBOUNDED"), self.factor("quadratic")
        target = self.center[:size] + 0.5 * self.rng.normal(size=size)
        gap = times(unit / self.units[:size], self.z[:size]) - self.given("target", target, unit)
        weight = self.rng.uniform(0.3, 1) * self.objective_unit / unit**2
        self.costs.append(weight * cp.sum_squares(gap))
        self.words.append("quadratic")

    def variable_as_argument(self, kind, unit):
        """The expression in `unit`, and its natural value as a function of z."""
        if kind in SIZES:
            return times(unit / self.units[:3], self.variables[0][:3]), lambda z: z[:3]
        start, order = self.variables[0].size, self.order
        expression = times(congruent(unit, order) / self.variable_units[1], self.variables[1])
        return expression, lambda z: z[start : start + order**2].reshape(order, order)

    def affine_argument(self, name, kind, unit):
        """The expression in `unit`, and its natural value as a function of z."""
        rng = self.rng
        if kind in SIZES:
            size = SIZES[kind]
            middle = rng.uniform(*((0.6, 1.6) if kind in POSITIVE_KINDS else (-1, 1)), size)
            shape = {1: (), 3: (3,), 6: (2, 3)}[size]
            places, unit = np.arange(size).reshape(shape), unit * np.ones(size)
        else:
            order = 2 if kind == atoms.SMALL_DEFINITE else self.order
            upper, places = np.triu_indices(order), np.zeros((order, order), int)
            middle = (self.definite(order) - (kind == atoms.SYMMETRIC) * np.eye(order))[upper]
            places[upper] = places.T[upper] = np.arange(len(middle))
            unit = congruent(unit, order)[upper]
        rows = self.coefficients(len(middle))
        offset, row_units = middle - rows @ self.center, np.outer(unit, 1 / self.units)
        # Moving the ray's zeros would end the ray.
        learned = rng.random() < 0.25 and self.status != "UNBOUNDED"
        matrix = self.given(f"{name}.A", rows, row_units) if learned else rows * row_units
        flat = matrix @ self.z + self.given(f"{name}.b", offset, unit)
        if places.ndim != 1:
            flat = cp.reshape(np.eye(len(middle))[places.ravel()] @ flat, places.shape, order="C")
        return flat, lambda z: (rows @ z + offset)[places]

    def add_atom(self, name, atom_name):
        rng, atom = self.rng, atoms.ATOMS[atom_name]
        first = atom.kinds[0]
        entries = atom.by_entry * (3 if first in SIZES else self.order)
        owners = {atoms.REAL: "x", atoms.POSITIVE: "x", atoms.SYMMETRIC: "Z", atoms.DEFINITE: "Z"}
        direct = rng.random() < 0.5 and owners.get(first) in self.scalable
        inherited = self.factors.get(owners[first], 1.0) if direct else 1.0
        if np.ndim(inherited):
            inherited = inherited[:entries] if entries else inherited[0]
        unit = inherited if direct and rng.random() < 0.7 else self.factor(name, entries, inherited)
        most = FLOAT32_DECADES - 6  # the objective's factor comes on top
        unit = np.clip(unit, *10.0 ** (np.array([-most, most]) / max(abs(atom.degree), 1)))
        arguments, readers = [], []
        for index, kind in enumerate(atom.kinds):
            exact = direct and index == 0
            argument, reader = (
                self.variable_as_argument(kind, unit)
                if exact
                else self.affine_argument(f"{name}.{index}", kind, unit)
            )
            arguments.append(argument)
            readers.append(reader)
            self.domains.append((atom_name, kind, reader, exact))
        value = atom.function(unit, *arguments)
        sign = 1 if value.is_convex() else -1
        if atom.graph:
            value, constraints = atom.graph(unit, *arguments)
            self.constraints += constraints
        value_unit = unit**atom.degree if atom.degree else 1.0
        in_objective = rng.random() < 0.5 or atom.cost_only
        if in_objective:
            weight = rng.uniform(0.5, 1.5, value.shape)
            weight_unit = self.objective_unit / value_unit
            if direct and len(arguments) == 1 and not atom.graph:  # DPP allows no other product
                weight = self.given(f"{name}.weight", weight, weight_unit, nonneg=True)
            else:
                weight = weight * weight_unit
            self.costs.append(sign * cp.sum(cp.multiply(weight, value)))
        else:

            def measure(z):
                return evaluated(atom, [reader(z) for reader in readers])

            cap = measure(self.center) + sign * rng.uniform(0.1, 0.6, value.shape)
            own = self.factor(f"{name}.constraint", default=value_unit)
            left, right = times(own / value_unit, value), self.given(f"{name}.cap", cap, own)
            if self.status == "UNBOUNDED":
                right = right + times(
                    sign * own / self.units[-1], cp.promote(self.z[-1], cap.shape)
                )
            self.constraints.append(left <= right if sign > 0 else left >= right)
            size = np.maximum(np.abs(cap), 1)
            self.rules.append((atom_name, lambda z: sign * (measure(z) - cap) / size))
        role = "cost" if in_objective else "constraint"
        self.words.append(f"{name} = {atom_name}({owners[first] if direct else 'affine'}) {role}")

    def solve(self, values):
        """Clarabel's verdict and z, with values and z in natural units."""
        for parameter, value, unit in zip(
            self.parameters, values, self.parameter_units, strict=True
        ):
            parameter.value = value * unit
        for variable in self.problem.variables():  # CVXPY's cvar fails on a stored value
            variable.value = None
        verdict = by_clarabel(self.problem)
        return verdict, self.z.value / self.units if verdict == "SOLVED" else None


def by_clarabel(problem):
    """At the tightest tolerances that it nearly meets."""
    # Short steps stay near the central path, where x has more digits.
    for tolerance, fraction in [(1e-13, 0.7), (1e-11, 0.6), (1e-10, 0.8), (1e-9, 0.5)]:
        settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        settings |= {f"reduced_{name}": 1e-8 for name in settings}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                problem.solve(cp.CLARABEL, warm_start=False, max_step_fraction=fraction, **settings)
        except cp.SolverError:
            continue
        if verdict := VERDICTS.get(problem.status.replace("optimal_inaccurate", "optimal")):
            return verdict
    return None


def natural_statement(seed):
    natural = Statement(seed, {})
    if natural.status == "INFEASIBLE":
        for parameter, value in zip(natural.parameters, natural.values, strict=True):
            parameter.value = value
        lowest = cp.Problem(cp.Minimize(natural.cut), natural.constraints[:-1])
        if by_clarabel(lowest) == "SOLVED":
            natural.value_of("cut.limit")[...] = round(lowest.value - 0.5, 2)
        for variable in lowest.variables():
            variable.value = None  # CVXPY fails to reduce cvar of an expression with a value
    return natural


def draw_factors(rng, scalable, decades):
    names = [*scalable]
    chosen = [
        [],
        [rng.choice(names)],
        [rng.choice([name for name in names if name in ("x", "Z", "objective", "atom0")])],
        [name for name in names if rng.random() < 0.4],
        names,
    ][rng.choice(5, p=[0.05, 0.15, 0.2, 0.25, 0.35])]
    factors = {}
    for name in chosen:
        entries, stretch = scalable[name]
        size = entries if entries and rng.random() < 0.25 else None
        factors[str(name)] = 10.0 ** (decades * rng.uniform(-1, stretch, size))
    return factors


class Case(NamedTuple):
    problem: cp.Problem
    parameters: list
    variables: list
    values: list  # tensors; in a batch, the one compared is number SAMPLE
    dtype: torch.dtype
    description: str
    natural: Statement
    restated: Statement


def drawn(seed, decades=6):
    """The model with factors from 10**-decades to 10**decades, ready for `CvxpyLayer`."""
    natural, rng = natural_statement(seed), np.random.default_rng([seed, 1])
    dtype, batched = [torch.float32, torch.float64][rng.integers(2)], rng.random() < 0.2
    factors = draw_factors(rng, natural.scalable, decades)
    restated, values = Statement(seed, factors), []
    for index, value in enumerate(natural.values):
        if batched and (index == 0 or rng.random() < 0.7):
            spread = rng.uniform(-0.02, 0.02, (BATCH, *value.shape))
            spread[SAMPLE] = 0
            value = value * (1 + spread)
        values.append(torch.tensor(value * restated.parameter_units[index], dtype=dtype))
    shown = [
        f"{name} {'/'.join(f'{entry:.0e}' for entry in np.ravel(factor))}"
        for name, factor in factors.items()
    ]
    words = [str(dtype).removeprefix("torch."), *["batch"] * batched, *natural.words]
    description = f"{', '.join(words)}; factors: {', '.join(shown) or 'none'}"
    model = restated.problem, restated.parameters, restated.variables
    return Case(*model, values, dtype, description, natural, restated)


def probes(seed, natural):
    """The weights of z in the loss, and a direction for each parameter."""
    rng = np.random.default_rng([seed, 2])
    weights, *direction = (rng.normal(size=v.shape) for v in [natural.center, *natural.values])
    return weights / np.linalg.norm(weights), [d / max(np.linalg.norm(d), 1) for d in direction]


def solved_reference(seed, natural):
    """A status (None if unsure), z, and the loss's slope with its error (None at a kink)."""
    status, best = natural.solve(natural.values)
    if status != natural.status:
        return {"status": None}
    if status != "SOLVED":
        return {"status": status}
    weights, direction = probes(seed, natural)
    moves = {}
    for k in (-2, -1, 1, 2):
        moved = [v + k * STEP / 2 * d for v, d in zip(natural.values, direction, strict=True)]
        z = natural.solve(moved)[1]
        if z is None or np.abs(z - best).max() > STEEPEST * abs(k) * STEP / 2:
            return {"status": None}
        moves[k] = z - best
    left, right = (moves[-2] - 4 * moves[-1]) / STEP, (4 * moves[1] - moves[2]) / STEP
    near, far = (moves[1] - moves[-1]) / STEP, (moves[2] - moves[-2]) / (2 * STEP)
    # A kink at a third of the step leaves the one-sided slopes equal, but not the central ones.
    doubt = max(np.abs(left - right).max() / 2, np.abs(near - far).max())
    slope = weights @ (4 * near - far) / 3
    smooth = doubt < AGREEMENT * (1 + abs(slope))
    return {
        "status": status,
        "z": best.tolist(),
        "slope": slope if smooth else None,
        "doubt": doubt,
    }


@functools.cache
def fingerprint():
    sources = b"".join(Path(name).read_bytes() for name in (__file__, atoms.__file__))
    return hashlib.sha256(sources + cp.__version__.encode()).hexdigest()[:12]


def cached_reference(seed, natural):
    folder = os.environ.get("DIFFERENTIAL_CACHE")
    if not folder:
        return solved_reference(seed, natural)
    path = Path(folder, f"units-{fingerprint()}", f"{seed}.json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # another run may be reading
        draft.write_text(json.dumps(solved_reference(seed, natural)))
        draft.replace(path)
    return json.loads(path.read_text())


def check_point(z, best, natural, dtype):
    error = np.abs(z - best).max() / max(np.abs(best).max(), 1)
    assert error < AGREEMENT, f"x is off by {error:.1e}"
    for name, kind, reader, is_variable in natural.domains:
        # A variable's entries can be put in the domain exactly; eigenvalues, only to rounding.
        rounding = (kind in DEFINITE_KINDS) * 8 * torch.finfo(dtype).eps * max(np.abs(z).max(), 1)
        room = smallest(kind, reader(z))
        allowed = rounding if is_variable else VIOLATION
        assert room >= -allowed, f"outside the domain of {name} by {-room:.1e}"
    for name, violation in natural.rules:
        excess = np.max(violation(z))
        assert excess < VIOLATION, f"{name} is violated by {excess:.1e}"


def judged(seed, case, expected, backend):
    """An outcome, and what there is to say about it."""
    natural, restated = case.natural, case.restated
    leaves = [value.requires_grad_() for value in case.values]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = case.problem, case.parameters, case.variables
            solution = torchpd.CvxpyLayer(*model, backend=backend).solve(*leaves)
        except Exception as error:  # not silent, and no reason to end a long run
            return "unanswered, raised", repr(error)
    sample = SAMPLE if solution.status.ndim else ...
    status = Status(int(solution.status[sample])).name
    if status != expected["status"]:
        remark = f"{status}, expected {expected['status']}"
        assert status != "SOLVED", remark
        return "unanswered" + ", false certificate" * (status in VERDICTS.values()), remark
    if status != "SOLVED":
        return f"right, {status.lower()}", ""
    z = torch.cat([x[sample].flatten() for x in solution.x]).double() / torch.tensor(restated.units)
    check_point(z.detach().cpu().numpy(), np.array(expected["z"]), natural, case.dtype)
    if expected["slope"] is None:
        return "right, gradient not compared", ""
    weights, direction = probes(seed, natural)
    grads, warning = reference.gradients_and_warning(z @ torch.tensor(weights), leaves)
    slope = sum(
        ((grad[SAMPLE] if grad.ndim > move.ndim else grad) * unit * move).sum()
        for grad, unit, move in zip(grads, restated.parameter_units, direction, strict=True)
    )
    allowed = AGREEMENT * (1 + abs(expected["slope"])) + 2 * expected["doubt"]
    if not abs(slope - expected["slope"]) < allowed:
        remark = f"slope {slope:.5g}, expected {expected['slope']:.5g}"
        assert warning, remark
        return "unanswered, gradient", f"{remark}; {warning}"
    if warning and solution.converged.all():
        return "needless warning", warning
    return "right, gradient too", ""


def check(seed, backend="auto", decades=6):
    case = drawn(seed, decades)
    expected = cached_reference(seed, case.natural)
    if expected["status"] is None:
        return "skipped"
    try:
        outcome, remark = judged(seed, case, expected, backend)
    except AssertionError as error:
        raise AssertionError(f"WRONG: {error} [{case.description}]") from error
    if remark:
        print(f"seed {seed}: {outcome}: {remark[:160]} [{case.description}]", flush=True)
    return outcome
