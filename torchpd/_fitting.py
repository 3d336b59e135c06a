"""Training a learned schedule against a layer's own converged solutions."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from ._base import arguments
from ._base.batch import flatten, ratio
from ._base.part import converted
from ._general.layers import LADMM, LALM
from ._qp.svm import ElasticNetSVM
from ._solution import Solution
from ._torch.layer import Layer
from .schedules import Learned

_BETAS = (0.9, 0.99)  # Adam's default memory is longer than the whole training
_JITTER = 0.12  # of the logarithms of all steps' factors at once
# Steps that are linearized around kinks overshoot on one problem in hundreds: too few to train
# against. Twice their length brings that out.
_STRESS, _STRESSED_LAYERS = 0.7, (ElasticNetSVM, LALM, LADMM)
_SOLVED = 1e-4  # a default error below this is no measure for the learned steps
_WARM_UP = 10  # updates; Adam's first steps have full length whatever the gradient


def _solve(layer: Layer, batch: object) -> Solution:
    if isinstance(batch, Mapping):
        return layer.solve(**{name: converted(v, Tensor.detach) for name, v in batch.items()})
    inputs = batch if isinstance(batch, tuple | list) else (batch,)
    return layer.solve(*converted(tuple(inputs), Tensor.detach))


def _primal(solution: Solution) -> Tensor:
    parts = solution.x if isinstance(solution.x, tuple) else (solution.x,)
    parts = tuple(torch.view_as_real(part) if part.is_complex() else part for part in parts)
    joined = torch.cat([flatten(part, solution.status.ndim) for part in parts], -1)
    return joined.to(arguments.working_dtype(joined.dtype))


def _log_errors(found: Solution, exact: Solution) -> Tensor:
    """Relative, of the problems whose solution is known."""
    target = _primal(exact)[exact.converged]
    errors = (_primal(found)[exact.converged] - target).norm(dim=-1)
    return ratio(errors, target.norm(dim=-1)).clamp(min=torch.finfo(errors.dtype).eps).log()


@contextlib.contextmanager
def _jittered(schedule: Learned, update: int, stressed: bool) -> Iterator[None]:
    """Norms and scales are only estimated, and steps tuned to exact ones diverge on other data."""
    parameters = schedule.penalty, schedule.proximal
    penalty, proximal = (math.sin(update * pace) for pace in (1.0, math.e))
    shifts = (_STRESS * penalty, -_STRESS) if stressed else (_JITTER * penalty, _JITTER * proximal)
    for parameter, shift in zip(parameters, shifts, strict=True):
        parameter.data += shift
    yield
    for parameter, shift in zip(parameters, shifts, strict=True):
        parameter.data -= shift


def _variant(layer: Layer, **options: object) -> Layer:
    """The layer with other options. It shares the parameters and leaves the original alone."""
    clone = copy.copy(layer)
    clone._modules = dict(layer._modules)
    for name, value in options.items():
        setattr(clone, name, value)
    return clone


def _lessons(
    layer: Layer, steps: int, batches: Iterable[object]
) -> Iterator[tuple[object, Solution, Tensor]]:
    """In a cycle: each batch, its solution, and the log errors after as many default steps."""
    teacher = _variant(layer, schedule=None, tol=None, max_iter=None, backward="implicit")
    plain = _variant(teacher, tol=0, max_iter=steps)

    @torch.no_grad()
    def lesson(batch: object) -> tuple[object, Solution, Tensor]:
        exact = _solve(teacher, batch)
        return batch, exact, _log_errors(_solve(plain, batch), exact).clamp(min=math.log(_SOLVED))

    yield from itertools.cycle(map(lesson, batches))
    raise ValueError("batches is empty; pass at least one input of the layer")


def fit_schedule(
    layer: Layer,
    batches: Iterable[object],
    *,
    updates: int = 400,
    lr: float = 0.03,
    progress: bool = False,
) -> list[float]:
    """Train the layer's `Learned` schedule so that its steps end close to the solution.

    Args:
        layer: Any layer with ``schedule=Learned(steps)``. Nothing else in it changes.
        batches: Inputs of the layer: tensors, or tuples or dicts of `forward`'s arguments. It is
            read once, for at most `updates` batches; these are kept in memory and cycled through.
        updates: Adam steps.
        lr: The peak learning rate, which then decays to zero.
        progress: Show a progress bar; needs tqdm.

    Returns:
        For each update, the latest geometric mean of the problems' relative errors.
    """
    schedule = getattr(layer, "schedule", None)
    if not isinstance(layer, Layer) or not isinstance(schedule, Learned):
        raise TypeError(
            "layer must be a torchpd layer made with schedule=torchpd.schedules.Learned(steps), "
            f"got {type(layer).__name__} with schedule {arguments.describe(schedule)}"
        )
    if isinstance(batches, Tensor | Mapping):
        raise TypeError("batches must be an iterable of inputs; wrap a single batch in a list")
    rounds: Iterable[int] = range(arguments.count("updates", updates))
    if arguments.flag("progress", progress):
        from tqdm.auto import tqdm

        rounds = tqdm(rounds, desc="fit_schedule")
    trained = copy.deepcopy(schedule).requires_grad_()
    student = _variant(
        layer, schedule=trained, tol=0, max_iter=None, backward="unrolled", checkpoint=False
    )
    parameters = list(trained.parameters())
    optimizer = torch.optim.Adam(parameters, arguments.number("lr", lr, positive=True), _BETAS)
    lessons = _lessons(layer, schedule.steps, batches)
    history: list[float] = []
    for update in rounds:
        stressed = isinstance(layer, _STRESSED_LAYERS) and update % 2 == 1
        if not stressed:
            batch, exact, default = next(lessons)
        with torch.enable_grad(), _jittered(trained, update, stressed):
            errors = _log_errors(_solve(student, batch), exact)
            loss = (errors - default).relu().sum() if stressed else errors.mean()
            grads = torch.autograd.grad(loss, parameters, materialize_grads=True)
        history.append(history[-1] if stressed else errors.detach().mean().exp().item())
        for parameter, grad in zip(parameters, grads, strict=True):
            parameter.grad = grad
        if 0 < torch.nn.utils.clip_grad_norm_(parameters, 1.0) < math.inf:
            decay = (1 + math.cos(math.pi * update / updates)) / 2
            optimizer.param_groups[0]["lr"] = lr * min(1, (update + 1) / _WARM_UP) * decay
            optimizer.step()
    schedule.load_state_dict(trained.state_dict())
    return history
