"""Ways to state a problem anew that must leave its answer as it was."""

import contextlib
import re
import warnings
from typing import NamedTuple

import numpy as np
import torch
import torch._functorch.config

import torchpd
from torchpd import Status

from .problems import FAR, Case, single

MAX_ITER = 5000  # a failure costs this many iterations, and the manual's 20,000 take too long


class Answer(NamedTuple):
    """`values` has "x", "objective", and keys such as "x by A", in float64.

    `warned` has a warning for each key that it excuses.
    """

    values: dict
    warned: dict
    status: torch.Tensor

    def mapped(self, function):
        """None drops a value."""
        values = {key: function(key, value) for key, value in self.values.items()}
        return self._replace(values={k: v for k, v in values.items() if v is not None})


class Problem(NamedTuple):
    case: Case
    data: dict
    dtype: torch.dtype
    options: dict
    judged: int  # the problems that the losses use, which are the first of the batch

    def changed(self, **values):
        data = {name: self.data[name]._replace(value=value) for name, value in values.items()}
        return self._replace(data=self.data | data)

    def tensors(self):
        return {
            name: torch.tensor(d.value.copy(), dtype=self.dtype, requires_grad=d.learned)
            for name, d in self.data.items()
        }

    def solver(self):
        layer = self.case.layer(
            **{"max_iter": MAX_ITER, "backward_max_iter": MAX_ITER} | self.options
        )

        def solve(tensors, **more):
            arguments, keywords = self.case.state(**tensors)
            return layer.solve(*arguments, **keywords, **more)

        return solve

    def own(self, function, tensors):
        return {n: function(t) if self.data[n].role == "own" else t for n, t in tensors.items()}

    @property
    def signal(self):
        return next(iter(self.data))


class Pair(NamedTuple):
    """`other` must be the answer to `problem`. `slack` widens the tolerance of x, as a share."""

    label: str
    problem: Problem
    other: Answer
    slack: float = 0.0
    same_forward: bool = False  # then not even a tie excuses a difference
    neighbour: Status | None = None


def outputs(solution):
    x = solution.x[-1] if isinstance(solution.x, tuple) else solution.x
    return x, solution.objective, solution.status


def cotangents(problem, x, objective):
    rng, count = np.random.default_rng(0), problem.judged
    return (
        torch.tensor(rng.normal(size=x[:count].shape), dtype=torch.float32).to(x),
        torch.linspace(1, 2, count, dtype=torch.float32).to(objective),
    )


@contextlib.contextmanager
def _listening(problem, warned, *keys):
    """Notes warnings, but for those about a neighbour."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for message in (str(w.message) for w in caught if w.category is torchpd.ConvergenceWarning):
        if min(map(int, re.findall(r"first: (\d+)", message)), default=0) < problem.judged:
            warned.update(dict.fromkeys(keys, message))


def run(problem, call=None, tensors=None, edit=None, vjp=False):
    """`call` maps the tensors to `outputs`, and `edit` gets both before the backward passes."""
    solve, tensors = problem.solver(), tensors or problem.tensors()
    call = call or (lambda solve, tensors: outputs(solve(tensors)))
    names, warned = [name for name, t in tensors.items() if t.requires_grad], {}
    by = {what: [f"{what} by {name}" for name in names] for what in ("x", "objective")}

    def function(*leaves):
        x, objective, status = call(solve, tensors | dict(zip(names, leaves, strict=True)))
        return (x[: problem.judged], objective[: problem.judged]), status

    leaves = [tensors[name].detach() if vjp else tensors[name] for name in names]
    with _listening(problem, warned, *by, *by["x"], *by["objective"]):
        if vjp:
            found, pull, status = torch.func.vjp(function, *leaves, has_aux=True)
        else:
            found, status = function(*leaves)
    assert all(part.dtype == problem.dtype for part in found), "the dtype changed"
    values = {what: part.detach().double().clone() for what, part in zip(by, found, strict=True)}
    if not torch.is_grad_enabled():
        return Answer(values, warned, status)
    weights = cotangents(problem, *found)
    losses = [(part * weight).sum() for part, weight in zip(found, weights, strict=True)]
    if edit:
        with torch.no_grad():
            edit(tensors | {"x": found[0]})
    for index, keys in enumerate(by.values()):
        with _listening(problem, warned, *keys), _unless_edited(edit):
            if vjp:
                gradients = pull(tuple(w * (i == index) for i, w in enumerate(weights)))
            else:
                gradients = torch.autograd.grad(
                    losses[index], leaves, retain_graph=True, materialize_grads=True
                )
            values.update({k: g.detach().double() for k, g in zip(keys, gradients, strict=True)})
    return Answer(values, warned, status)


@contextlib.contextmanager
def _unless_edited(edit):
    try:
        yield
    except RuntimeError as error:
        if not (edit and re.search("in.?place", str(error))):
            raise


def _datum(problem, key):
    return problem.data.get(key.partition(" by ")[2])


def units(problem, rng):
    """Powers of two, which keep ties."""
    power = int(rng.choice([-60, -24, -10, 10, 24, 60]))
    extreme = abs(power) == 60 and problem.dtype == torch.float32  # the objective is out of range
    length = 2.0**power
    cost = length**2
    if problem.case.has("cost") and not extreme:
        cost *= 2.0 ** rng.choice([-20, 0, 20])
    if "labels" in problem.data:  # a hinge loss has no units, so l2 takes the square of x's
        length, cost, extreme = 2.0 ** (power // 2), 1.0, False

    def unit(datum):
        return length**datum.length * cost**datum.cost

    def back(key, value):
        if extreme and key.startswith("objective"):
            return None
        datum = _datum(problem, key)
        return value * (unit(datum) if datum else 1) / (length if key[0] == "x" else cost)

    other = run(problem.changed(**{name: d.value * unit(d) for name, d in problem.data.items()}))
    yield Pair(f"x in {length:.0e}, objective in {cost:.0e}", problem, other.mapped(back))


def offset(problem, rng):
    is_single = problem.dtype == torch.float32
    by = rng.choice([10, 300] if is_single else [300, 1e6])
    shifts = {name: by * d.shift for name, d in problem.data.items() if d.shift is not None}
    moved = {name: problem.data[name].value + shift for name, shift in shifts.items()}
    moved = {n: single(v) if is_single else v for n, v in moved.items()}
    plain = problem.changed(**{name: moved[name] - shift for name, shift in shifts.items()})
    has_cost = any(problem.data[name].cost for name in shifts)

    def back(key, value):
        datum = _datum(problem, key)
        if (datum and datum.role == "matrix") or (has_cost and key.startswith("objective")):
            return None  # these depend on the origin
        return value - by if key == "x" else value

    slack = 4 * torch.finfo(problem.dtype).eps * by
    if any(np.ndim(shift) for shift in shifts.values()):  # rows are judged by their own size
        slack += problem.case.accuracy.tol[not is_single] * by
    yield Pair(f"+ {by:g}", plain, run(problem.changed(**moved)).mapped(back), slack)


def outlier(problem, rng):
    """Past some height, a spike pulls its neighbours no further."""
    name, height = problem.case.outlier, rng.choice([1e4, 1e5])
    if problem.dtype == torch.float64:
        height *= 1e3

    def spiked(height):
        value = problem.data[name].value.copy()
        value[(slice(None), *(n // 2 for n in value.shape[1:]))] = height
        return problem.changed(**{name: value})

    def back(key, value):
        if key == "x":
            return torch.where(value > FAR / 2, torch.nan, value)
        return None if key.startswith("objective") else value

    slack = 0.1 / FAR if problem.case.has("curved") else 0.0  # the directions still turn a little
    yield Pair(f"{height:g} in {name}", spiked(FAR), run(spiked(height)).mapped(back), slack)


def layout(problem, rng):
    """Each tensor keeps its values, and gets other strides."""

    def strided(t):
        if t.ndim > 1 and rng.random() < 0.5:
            order = tuple(reversed(range(t.ndim)))
            return t.permute(order).contiguous().permute(order)
        return torch.stack([torch.full_like(t, torch.nan), t], -1)[..., 1]

    tensors = {
        name: strided(t.detach()).requires_grad_(t.requires_grad)
        for name, t in problem.tensors().items()
    }
    yield Pair("not contiguous", problem, run(problem, tensors=tensors))


def batch(problem, rng):
    half = (2, problem.judged // 2) if problem.judged > 1 else (1, 1)
    shape = half if rng.random() < 0.5 else (1, half[0], 1, half[1])

    def folded(t):
        t = t.unflatten(0, shape)
        return t.contiguous(memory_format=torch.channels_last) if t.ndim == 4 else t

    def together(solve, tensors):
        return [t.flatten(0, len(shape) - 1) for t in outputs(solve(problem.own(folded, tensors)))]

    def apart(solve, tensors):
        each = [problem.own(lambda t, i=i: t[i], tensors) for i in range(problem.judged)]
        return [
            torch.stack(parts) for parts in zip(*(outputs(solve(t)) for t in each), strict=True)
        ]

    if rng.random() < 0.3:
        yield Pair("one by one", problem, run(problem, apart))
    else:
        yield Pair(f"as {shape}, channels_last if 4-D", problem, run(problem, together))


def warm(problem, rng):
    signal = problem.data[problem.signal].value
    for noise in (0, rng.choice([1e-3, 0.1])):
        before = problem.changed(**{problem.signal: signal + noise * rng.normal(size=signal.shape)})
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", torchpd.ConvergenceWarning)
            start = before.solver()(before.tensors())
        start, what = (start.x, "x") if rng.random() < 0.3 else (start, "solution")
        other = run(problem, lambda solve, t, start=start: outputs(solve(t, warm_start=start)))
        yield Pair(f"from the {what} of data {noise:g} away", problem, other)


def _beside(problem, label, name, change, status):
    value = problem.data[name].value.copy()
    value[-1] = change(value[-1])
    problem = problem._replace(judged=len(value) - 1)
    return Pair(label, problem, run(problem.changed(**{name: value})), neighbour=status)


def slow_neighbour(problem, rng):
    factor = rng.choice([1 / 8, 1000])
    label = f"{problem.signal} times {factor:g}"
    yield _beside(problem, label, problem.signal, lambda v: factor * v, Status.SOLVED)


def broken_neighbour(problem, rng):
    bad = rng.choice([np.nan, np.nan, np.inf])

    def spoil(value):
        value.flat[rng.integers(value.size)] = bad
        return value

    yield _beside(problem, f"{bad} in {problem.signal}", problem.signal, spoil, Status.NOT_FINITE)


def infeasible_neighbour(problem, rng):
    name = problem.case.infeasible
    yield _beside(problem, f"{name} = -1000", name, lambda v: 0 * v - 1000, Status.INFEASIBLE)


def edit(problem, rng):
    """One at a time, since an error for one tensor would hide a silent fault for another."""
    for name in rng.permutation([*problem.data, "x"])[:4]:
        other = run(problem, edit=lambda tensors, name=name: tensors[name].mul_(1.7))
        yield Pair(f"of {name}", problem, other, same_forward=True)


def transform(problem, rng):
    def mapped(solve, tensors):
        dims = {name: 0 if d.role == "own" else None for name, d in problem.data.items()}
        return torch.func.vmap(lambda own: outputs(solve(own)), (dims,))(tensors)

    if rng.random() < 0.3:
        yield Pair("vmap", problem, run(problem, mapped))
    else:
        yield Pair("vjp", problem, run(problem, vjp=True))


def compiled(problem, rng):
    def call(solve, tensors):
        torch.compiler.reset()
        whole = not problem.case.has("opaque")
        return torch.compile(lambda t: outputs(solve(t)), backend="aot_eager", fullgraph=whole)(
            tensors
        )

    with torch._functorch.config.patch(donated_buffer=False):  # `run` goes backward twice
        other = run(problem, call)
    yield Pair("aot_eager", problem, other)


def backend(problem, rng):
    name = "auto" if problem.options["backend"] == "torch" else "torch"
    yield Pair(name, problem, run(problem._replace(options=problem.options | {"backend": name})))


def frozen(problem, rng):
    """A gradient does not depend on which others are asked for."""
    kept = rng.choice([name for name, d in problem.data.items() if d.learned])
    data = {name: d._replace(learned=name == kept) for name, d in problem.data.items()}
    yield Pair(f"but for {kept}", problem, run(problem._replace(data=data)))
