"""One problem stated in two ways must give one x, one objective, and the same gradients of both.

Seeds that end in 98 compile, and those that end in 99 have real sizes: run them alone with
`--step 100`. The others are tiny. Each kind of seed goes through the cases in turn, and pairs each
with its next restatement in every round.
"""

import functools

import numpy as np
import torch

from torchpd import Status

from . import restatements as ways
from .problems import CASES, Draw, single
from .restatements import Problem, cotangents, run

CONDITION = 30  # how much larger than its residual an error may be; the problems are benign
ROUGH = 10  # the manual allows curved norms a gradient that is this many times further off
NUDGES = 1e-6, 1e-4  # the least and most that data move, to see whether they lie on a tie
STEP = 1e-3  # of the differences


def _precise(problem, large):
    options = {} if large else problem.case.accuracy.tight
    return problem._replace(dtype=torch.float64, options=options)


def _direction(datum, rng):
    """It keeps the zeros of a matrix, and the sign of a weight."""
    noise = rng.normal(size=datum.value.shape)
    return noise if datum.role == "own" and datum.value.min() <= 0 else noise * datum.value


def _allowed(problem, answer, slack=0.0):
    """Per value, the error in norm that follows from the manual's tolerances."""
    accuracy, values = problem.case.accuracy, answer.values
    is_double = problem.dtype == torch.float64
    tol, backward_tol = accuracy.tol[is_double], accuracy.backward_tol[is_double]
    x, objective = values["x"], values["objective"]
    size = max(float(x.clamp(-10, 10).norm()), x.numel() ** 0.5 / 4)  # without an outlier
    share = CONDITION * tol + slack
    if accuracy.is_gap:  # half the squared distance from the minimizer is at most the gap
        share += 2 * float(2 * tol * objective.sum()) ** 0.5 / size
    # Whatever `backward_tol` is, entries that x cannot tell apart are taken for tied.
    rough = (3 * backward_tol + tol**0.5) * (3 if problem.case.has("curved") else 1) + slack
    allowed = {
        "x": share * size,
        "objective": (CONDITION * tol + 10 * slack) * max(float(objective.norm()), 1),
    }
    for what, part, floor in (("x", rough, x.numel() ** 0.5 / 30), ("objective", 3 * share, 1)):
        # The gradient of a shared number is a sum, which may cancel.
        floor = max(floor, float(values[f"{what} by {problem.signal}"].norm()))
        keys = [key for key in values if key.startswith(f"{what} by")]
        allowed |= {key: part * max(float(values[key].norm()), floor) for key in keys}
    return allowed


def _errors(answer, expected):
    errors = {}
    for key, value in answer.values.items():
        wanted = expected.values[key]
        assert value.shape == wanted.shape, f"{key} has shape {value.shape}, not {wanted.shape}"
        difference = value - wanted
        if key == "x":  # but for a spike that both have
            difference[value.isnan() & (wanted > 10)] = 0
        errors[key] = float(difference.norm().nan_to_num(torch.inf, torch.inf))
    return errors


def _jumps(problem, nudge, rng):
    """How far each value jumps at these data, where x may have no derivative or not be unique."""
    learned = {name: d for name, d in problem.data.items() if d.learned}
    moves = {name: nudge * _direction(d, rng) for name, d in learned.items()}
    up, down = (
        run(problem.changed(**{name: d.value + sign * moves[name] for name, d in learned.items()}))
        for sign in (1, -1)
    )
    return {
        key: error if error > 100 * nudge * float(up.values[key].norm()) else 0.0
        for key, error in _errors(up, down).items()
    }


def _check_status(answer, count, label):
    for status in map(Status, answer.status[:count].tolist()):
        assert status in (Status.SOLVED, Status.MAX_ITER), f"{label}: {status.name}, but solvable"
        assert status == Status.SOLVED or answer.warned, f"{label}: MAX_ITER without a warning"


def _listed(keys, errors, expected):
    sizes = {key: max(float(expected.values[key].norm()), 1e-9) for key in keys}
    return ", ".join(f"{key} is {errors[key] / sizes[key]:.1e} off" for key in keys)


def _judge(pair, plain, large, rng):
    problem, other = pair.problem, pair.other
    _check_status(plain, problem.judged, "as first stated")
    _check_status(other, problem.judged, pair.label)
    if pair.neighbour is not None:
        found = Status(int(other.status[-1]))
        gave_up = found == Status.MAX_ITER and pair.neighbour != Status.NOT_FINITE
        assert gave_up or found == pair.neighbour, f"{pair.label}: the neighbour is {found.name}"
    allowed, errors, expected = _allowed(problem, plain, pair.slack), _errors(other, plain), plain
    off = [key for key in errors if errors[key] > allowed[key]]
    if not off:
        if other.warned:
            return "warns as first stated" if plain.warned else "needless warning"
        rounding = 100 * torch.finfo(problem.dtype).eps * float(plain.values["x"].norm())
        if pair.neighbour is not None and errors["x"] > rounding:
            return "agrees, but a neighbour moved x"
        return "agrees, gradient too" if any(" by " in key for key in errors) else "refused"
    off = [key for key in off if key not in other.warned]
    if not off:
        return "honest failure"
    if not (pair.same_forward or any(np.isinf(errors[key]) for key in off)):
        precise = _precise(problem, large)
        expected = run(precise)
        if not (off := [key for key in off if key not in expected.warned]):
            return "no reference"
        errors, own = _errors(other, expected), _errors(plain, expected)
        # The restated problem need not be solved better than the plain one, within the manual.
        most = ROUGH if problem.case.has("curved") else 1
        allowed = {k: allowed[k] + min(2 * own[k], most * allowed[k]) for k in off}
        errors = {k: errors[k] if k in plain.warned else max(errors[k], own[k] / 2) for k in off}
        if not (off := [key for key in off if errors[key] > allowed[key]]):
            return "honest failure" if plain.warned else "agrees, gradient too"
        signal = problem.data[problem.signal].value
        # Among many entries a nudge crosses kinks anyway, which would excuse too much.
        if not large or len(np.unique(signal)) <= 256:
            tol = problem.case.accuracy.tol[problem.dtype == torch.float64]
            jumps = _jumps(precise, np.clip(100 * tol, *NUDGES), rng)
            if not (off := [key for key in off if errors[key] > allowed[key] + 2 * jumps[key]]):
                return "no derivative"
        if all(own[key] > allowed[key] for key in off):
            raise AssertionError(f"as first stated: {_listed(off, own, expected)}")
    raise AssertionError(f"{pair.label}: {_listed(off, errors, expected)}")


def differences(problem, large, rng):
    """Two statements can share a fault. The values of nearby problems cannot hide a gradient's."""
    plain, precise = run(problem), _precise(problem, large)
    _check_status(plain, problem.judged, "as first stated")
    names = [name for name, d in problem.data.items() if d.learned and name != "weight"]
    names = ["weight"] * ("weight" in problem.data) + [rng.choice(names)] * (not large)

    def losses(name, move):
        with torch.no_grad():
            found = run(precise.changed(**{name: problem.data[name].value + move}))
        parts = found.values["x"], found.values["objective"]
        pairs = zip(parts, cotangents(problem, *parts), strict=True)
        return np.array([np.nan if found.warned else float((p * w).sum()) for p, w in pairs])

    middle, allowed = losses(problem.signal, 0), _allowed(problem, plain)
    outcome = "warns as first stated" if plain.warned else "no derivative"
    for name in names or [problem.signal]:
        direction = np.asarray(_direction(problem.data[name], rng))
        sides = np.stack([(losses(name, s * direction) - middle) / s for s in (STEP, -STEP)], 1)
        if np.isnan(sides).any():
            return "no reference"
        for what, (right, left) in zip(("x", "objective"), sides, strict=True):
            key = f"{what} by {name}"
            slope = float((plain.values[key].numpy() * direction).sum())
            margin = 2 * allowed[key] * np.sqrt(np.mean(direction**2)) + STEP * (1 + abs(slope))
            if what == "x" and (large or abs(right - left) > margin):
                continue
            margin *= ROUGH / 2 if what == "x" and problem.case.has("curved") else 1
            if not min(left, right) - margin <= slope <= max(left, right) + margin:
                # Two ties can leave both sides nearly alike, and a slope that is neither's.
                if what == "x" and abs(right - left) > STEP * (1 + abs(slope)):
                    continue
                assert key in plain.warned, f"{key} is {slope:.5g}, not {left:.5g} to {right:.5g}"
                return "honest failure"
            outcome = outcome if plain.warned else "agrees, gradient too"
    return outcome


def untested(problem, large, rng):
    """Under tol=0 nothing warns, so the iterates must not run away."""
    with torch.no_grad():
        plain = run(problem)
        other = run(problem._replace(options=problem.options | {"tol": 0, "max_iter": 200}))
    size = float(plain.values["x"].norm()) + plain.values["x"].numel() ** 0.5
    error = _errors(other, plain)["x"] / size
    assert error < 1, f"x is {error:.1e} off"
    return "agrees"


def _ways(case, large):
    found = [
        *[ways.offset] * case.has("offset"),
        ways.warm,
        ways.edit,
        *[ways.outlier] * bool(case.outlier),
        differences,
        *[ways.transform] * (not case.has("sparse")),
        *[ways.units] * (not case.has("unitless")),
        ways.slow_neighbour,
    ]
    if large:
        return found
    return [
        *found,
        ways.broken_neighbour,
        ways.batch,
        *[ways.infeasible_neighbour] * bool(case.infeasible),
        ways.backend,
        ways.layout,
        ways.frozen,
        untested,
    ]


def plan(seed):
    """The name of a seed's case, its restatement, and whether it has a real size."""
    hundreds, last = divmod(seed, 100)
    large = last == 99
    names = [name for name, case in CASES.items() if case.has("large") or not large]
    rounds, index = divmod(hundreds if last >= 98 else seed - 2 * hundreds, len(names))
    choices = [ways.compiled] if last == 98 else _ways(CASES[names[index]], large)
    return names[index], choices[(rounds + index) % len(choices)], large


def _draw(case, way, large, rng):
    kind = rng.choice(Draw.KINDS[: 3 if large else 4])
    if way is differences and kind == "Gaussian":  # ties are where a slope goes wrong
        kind = "8-bit" if large else "ties"
    count = 4 if not large else 2 if way is ways.slow_neighbour else 1
    data = case.draw(Draw(rng, kind, count, large))
    data = {name: d._replace(value=single(d.value)) for name, d in data.items()}
    dtype = torch.float32 if large or rng.random() < 0.5 else torch.float64
    backend = "auto" if large or rng.random() < 0.7 else "torch"
    return Problem(case, data, dtype, {"backend": backend}, count), f"{kind}, {dtype}, {backend}"


def _outcome(problem, way, large, rng):
    if way in (differences, untested):
        outcome = way(problem, large, rng)
    else:
        pairs = list(way(problem, rng))
        judge = functools.partial(_judge, plain=run(pairs[0].problem), large=large, rng=rng)
        outcomes = [judge(pair) for pair in pairs]
        usual = ("refused", "agrees, gradient too")
        outcome = next((o for o in outcomes if o not in usual), min(outcomes))
    if problem.case.route and problem.options["backend"] == "auto" and not large:
        (objective,), _ = problem.case.state(**problem.tensors())
        if problem.case.route not in problem.case.layer().explain(objective):
            return f"{outcome}, on another route than was meant"
    return outcome


def check(seed: int) -> str:
    """The outcome of one case. Raises AssertionError if the layer is silently wrong, or crashes."""
    rng, (name, way, large) = np.random.default_rng(seed), plan(seed)
    problem, words = _draw(CASES[name], way, large, rng)
    try:
        return _outcome(problem, way, large, rng)
    except ImportError:  # CvxpyLayer on Python 3.10
        raise
    except Exception as error:
        said = error if isinstance(error, AssertionError) else f"raised {error!r:.300}"
        raise AssertionError(f"{name} ({words}), {way.__name__}, {said}") from error
