"""Training a learned schedule against a layer's own converged solutions."""

from __future__ import annotations

import copy
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ._base import arguments
from ._base.batch import eps_of, packed, ratio
from ._base.part import converted
from ._cvxpy.layer import CvxpyLayer
from ._general.layers import LADMM, LALM
from ._qp.svm import ElasticNetSVM
from ._solution import Solution
from ._torch.layer import Layer, variant
from ._unrolled.module import Unrolled
from .schedules import Learned

_BETAS = (0.9, 0.99)  # Adam's default memory is longer than the whole training
_JITTER = 0.12  # of the logarithms of all steps' factors at once
# Steps that are linearized around kinks overshoot on one problem in hundreds: too few to train
# against. Twice their length brings that out.
_STRESS, _STRESSED_LAYERS = 0.7, (ElasticNetSVM, LALM, LADMM)
_WARM_UP = 10  # updates; Adam's first steps have full length whatever the gradient
_ERROR_FLOOR = 1e-4  # a relative error below which the losses flatten out
_UNROLLED_PACE = 3.0  # its steps are safe at any length, and its factors have further to go
_SKIPPED = "fit_schedule skips a batch whose gradient is not finite; remove the problems with NaN"

Losses = Iterator[tuple[Tensor, Tensor]]  # per update, the log errors to show and the loss


def _called(function: Callable[..., Any], batch: object) -> Any:
    """Calls it on a batch, which is one argument, a sequence or a dict, without its graph."""
    if isinstance(batch, Mapping):
        return function(**{name: converted(v, Tensor.detach) for name, v in batch.items()})
    inputs = batch if isinstance(batch, tuple | list) else (batch,)
    return function(*converted(tuple(inputs), Tensor.detach))


def _vectors(x: Any, exact: Solution) -> Tensor:
    """Returns a real one for each problem whose solution is known."""
    parts = x if isinstance(x, tuple) else (x,)
    parts = tuple(torch.view_as_real(part) if part.is_complex() else part for part in parts)
    joined = packed(parts, exact.status.ndim)
    return joined.to(arguments.working_dtype(joined.dtype))[exact.converged]


def _log_errors(x: Any, exact: Solution) -> Tensor:
    """Returns the logarithms of the relative errors of x, where the solution is known."""
    target = _vectors(exact.x, exact)
    errors = (_vectors(x, exact) - target).norm(dim=-1)
    return ratio(errors, target.norm(dim=-1)).clamp(min=eps_of(errors)).log()


def _lessons(lesson: Callable[[object], Any], batches: Iterable[object]) -> Iterator[Any]:
    """Yields what `lesson` makes of each batch, over and over, and works each out once."""
    yield from itertools.cycle(map(torch.no_grad()(lesson), batches))
    raise ValueError("batches is empty; pass at least one input of the layer")


def _teacher(layer: Any) -> Layer:
    """Returns the layer as a converged solver with its defaults."""
    return variant(layer, schedule=None, tol=None, max_iter=None, backward="implicit")


def _learned_losses(layer: Any, trained: Learned, batches: Iterable[object]) -> Losses:
    """Yields the mean log error. For some layers, every other update is a stress test instead.

    That takes longer steps, and counts only errors above those of the default steps.
    """
    plain = variant(_teacher(layer), tol=0, max_iter=trained.steps)
    student = variant(plain, schedule=trained, backward="unrolled", checkpoint=False)

    def lesson(batch: object) -> tuple[object, Solution, Tensor]:
        exact = _called(_teacher(layer).solve, batch)
        return batch, exact, _log_errors(_called(plain.solve, batch).x, exact)

    def errors_under(penalty: float, proximal: float) -> Tensor:
        """Returns those of the batch with these added to the logarithms of all steps' factors."""
        trained.penalty.data += penalty
        trained.proximal.data += proximal
        x = _called(student.solve, batch).x  # its graph holds only copies of the parameters
        trained.penalty.data -= penalty
        trained.proximal.data -= proximal
        return _log_errors(x, exact)

    updates = itertools.count()
    for batch, exact, default in _lessons(lesson, batches):  # noqa: B007
        # Norms and scales are only estimated, and steps tuned to exact ones diverge on other data.
        phase = next(updates)
        errors = errors_under(_JITTER * math.sin(phase), _JITTER * math.sin(math.e * phase))
        yield errors, errors.mean()
        if isinstance(layer, _STRESSED_LAYERS):
            stressed = errors_under(_STRESS * math.sin(next(updates)), -_STRESS)
            yield errors, (stressed - default.clamp(min=math.log(_ERROR_FLOOR))).relu().sum()


def _unrolled_losses(student: Unrolled, batches: Iterable[object]) -> Losses:
    """Yields the mean log error, with a floor: more digits would cost the hardest problems."""

    def lesson(batch: object) -> tuple[object, Solution]:
        given, teacher = _called(student.torchpd_arguments, batch), _teacher(student.layer)
        exact = _called(
            teacher.solve, [*given.values()] if isinstance(teacher, CvxpyLayer) else given
        )
        return batch, exact

    for batch, exact in _lessons(lesson, batches):
        errors = _log_errors(_called(student, batch), exact)
        yield errors, errors.logaddexp(errors.new_tensor(_ERROR_FLOOR).log()).mean()


def fit_schedule(
    layer: Layer | Unrolled,
    batches: Iterable[object],
    *,
    updates: int = 400,
    lr: float = 0.03,
    progress: bool = False,
) -> list[float]:
    """Train an `Unrolled`, or a layer's `Learned` schedule, to end close to the solution.

    Args:
        layer: An `Unrolled`, or any layer with ``schedule=Learned(steps)``. Only the steps change.
        batches: Inputs of the layer: tensors, or tuples or dicts of `forward`'s arguments. It is
            read once, for at most `updates` batches; these are kept in memory and cycled through.
        updates: Adam steps.
        lr: The peak learning rate, which then decays to zero.
        progress: Show a progress bar; needs tqdm.

    Returns:
        For each update, the latest geometric mean of the problems' relative errors.
    """
    schedule = layer if isinstance(layer, Unrolled) else getattr(layer, "schedule", None)
    if not isinstance(layer, Layer | Unrolled) or not isinstance(schedule, Learned | Unrolled):
        raise TypeError(
            "layer must be a torchpd.Unrolled, or a torchpd layer made with "
            "schedule=torchpd.schedules.Learned(steps), "
            f"got {type(layer).__name__} with schedule {arguments.describe(schedule)}"
        )
    if isinstance(batches, Tensor | Mapping):
        raise TypeError("batches must be an iterable of inputs; wrap a single batch in a list")
    rounds: Iterable[int] = range(arguments.count("updates", updates))
    if arguments.flag("progress", progress):
        from tqdm.auto import tqdm

        rounds = tqdm(rounds, desc="fit_schedule")
    lr = arguments.number("lr", lr, positive=True)
    if isinstance(schedule, Unrolled):
        student, learned = schedule.torchpd_student()
        losses, lr = _unrolled_losses(student, batches), _UNROLLED_PACE * lr
    else:
        trained = copy.deepcopy(schedule).requires_grad_()
        learned, losses = dict(trained.named_parameters()), _learned_losses(layer, trained, batches)
    parameters = list(learned.values())
    optimizer = torch.optim.Adam(parameters, lr, _BETAS)
    history: list[float] = []
    for update in rounds:
        with torch.enable_grad():
            errors, loss = next(losses)
        history.append(errors.detach().mean().exp().item())
        optimizer.zero_grad()
        loss.backward(inputs=parameters)
        if not (length := torch.nn.utils.clip_grad_norm_(parameters, 1.0)).isfinite():
            warnings.warn(_SKIPPED, RuntimeWarning, stacklevel=2)
        elif length:
            decay = (1 + math.cos(math.pi * update / updates)) / 2
            optimizer.param_groups[0]["lr"] = lr * min(1, (update + 1) / _WARM_UP) * decay
            optimizer.step()
    schedule.load_state_dict(learned, strict=False)
    return history
