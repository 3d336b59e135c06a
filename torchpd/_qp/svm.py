"""`ElasticNetSVM`: its arguments and their checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._base import arguments
from .._base.structure import fitted
from .._released import op_arguments
from .._solution import Callback, Solution
from .._torch.custom_op import SolverOp
from .._torch.entry import entry
from .._torch.layer import Layer
from .._torch.options import Options
from .solver import require_scan, run_piecewise
from .svm_statement import SVMData, SVMSolver

if TYPE_CHECKING:
    from typing_extensions import Unpack


_SOLVER = SVMSolver()
_op = SolverOp(_SOLVER, op_arguments(SVMSolver.name))


def stated_svm(
    features: Tensor, labels: Tensor, l1: float | Tensor, l2: float | Tensor, intercept: bool
) -> tuple[SolverOp[SVMData], SVMData, torch.dtype]:
    """Checks the arguments, and returns the op, its data and the result's dtype."""
    arguments.real_tensor("features", features, 2, "(..., samples, features)")
    arguments.real_tensor("labels", labels, 1, "(..., samples)")
    if labels.shape[-1] != features.shape[-2] or features.shape[-2] == 0 or features.shape[-1] == 0:
        raise ValueError(
            "features must have shape (..., m, p) and labels (..., m), with m, p >= 1; got "
            f"{tuple(features.shape)} and {tuple(labels.shape)}"
        )
    l1, l2 = arguments.coefficient("l1", l1), arguments.coefficient("l2", l2)
    given = {"features": features, "labels": labels, "l1": l1, "l2": l2}
    device = arguments.common_device({k: t for k, t in given.items() if isinstance(t, Tensor)})
    dtype = arguments.result_dtype({"features": features})
    working = arguments.working_dtype(dtype)
    l1, l2 = [arguments.as_tensor(penalty, working, device) for penalty in (l1, l2)]
    plain = torch.finfo(dtype).eps, arguments.flag("intercept", intercept)
    data = SVMData(features, labels.detach(), l1, l2, *plain)
    rank = len(_SOLVER.sizes(data).batch)
    require_scan(_SOLVER.words, [features.shape], features)

    def aligned(part: Tensor, own: int) -> Tensor:
        """The tensor in the working dtype, with as many batch dimensions as any."""
        return fitted(part, (1,) * (rank + own - part.ndim) + tuple(part.shape), working, device)

    return _op, _SOLVER.mapped(data, aligned), dtype


class ElasticNetSVM(Layer):
    """Minimizes mean(max(0, 1 − labels·(features x))) + l1·‖x‖₁ + l2/2·‖x‖².

    Args:
        l1: A number, or a tensor with one entry per problem.
        l2: Likewise.
        intercept: Add an unpenalized offset, returned as the last entry of x.
        learn_l1: Make `l1` trainable; it stays positive.
        learn_l2: Likewise.
        **options: The options of every layer.
    """

    _coefficients = ("l1", "l2")
    _checks = {"intercept": arguments.flag}

    def __init__(
        self,
        l1: float | Tensor,
        l2: float | Tensor,
        *,
        intercept: bool = False,
        learn_l1: bool = False,
        learn_l2: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        self.intercept, self.learn_l1, self.learn_l2 = intercept, learn_l1, learn_l2
        self._hold("l1", l1, learn_l1)
        self._hold("l2", l2, learn_l2)

    def _own_ndim(self, argument: str) -> int:
        return {"features": 2, "labels": 1}.get(argument, 0)

    def forward(
        self,
        features: Tensor,
        labels: Tensor,
        *,
        l1: float | Tensor | None = None,
        l2: float | Tensor | None = None,
    ) -> Tensor:
        """The weights (..., p), for features (..., m, p) and labels (..., m) of ±1."""
        return self.solve(features, labels, l1=l1, l2=l2).x

    @entry
    def solve(
        self,
        features: Tensor,
        labels: Tensor,
        *,
        l1: float | Tensor | None = None,
        l2: float | Tensor | None = None,
        warm_start: Solution | Tensor | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Solution:
        """The weights with their status, and one dual in [0, 1/m] per sample."""
        l1, l2 = self.l1 if l1 is None else l1, self.l2 if l2 is None else l2
        stated = stated_svm(features, labels, l1, l2, self.intercept)
        return run_piecewise(*stated, self._options(), warm_start, callback)
