"""One small problem per layer, for the rules that all layers share.

A case maps a batched tensor (problems, 12) to the arguments of its layer.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch

import torchpd
from torchpd import operators, terms


def fixed(like, *shape):
    """Irregular values that are the same in every dtype and release, and need no generator."""
    index = torch.arange(math.prod(shape), device=like.device) + sum(shape)
    return ((index * index * 37 + index * 11) % 101 - 50).reshape(shape).to(like.dtype) / 32


def _qp(v):
    root = fixed(v, 12, 12) / 4
    Q = root @ root.T + torch.eye(12).to(v)
    return {"Q": Q, "c": v, "A": fixed(v, 2, 12), "b": 0.0, "G": fixed(v, 5, 12), "h": 0.0}


def _svm(v):
    return {"features": v.unflatten(-1, (4, 3)), "labels": torch.tensor([1, -1, 1, -1]).to(v)}


def _reconstruct(v):
    kernel = torch.tensor([[0.2, 0.7, 0.1]]).to(v)
    return {"measured": v.unflatten(-1, (3, 4)), "operator": operators.Convolution(kernel)}


def _lalm(v):
    return {"f": terms.SquaredDistance(v), "g": terms.NonNegative(), "A": fixed(v, 2, 12)}


def _ladmm(v):
    return {"f": terms.L1(0.1), "g": terms.SquaredDistance(v), "B": -1.0, "C": fixed(v, 5, 12)}


class Case(NamedTuple):
    layer: Callable
    arguments: Callable

    def solve(self, v, *, warm_start=None, callback=None, **options):
        return self.layer(**options).solve(
            **self.arguments(v), warm_start=warm_start, callback=callback
        )

    def call(self, layer, v):
        return primal(layer(**self.arguments(v)))

    def __call__(self, v, **options):
        return self.call(self.layer(**options), v)


class Wrapped(torch.nn.Module):
    """A case as a module. It states the problem inside `forward`, as users do."""

    def __init__(self, case, objective=False, **options):
        super().__init__()
        self.layer, self.arguments, self.objective = (
            case.layer(**options),
            case.arguments,
            objective,
        )

    def forward(self, v):
        found = self.layer.solve(**self.arguments(v))
        return found.objective if self.objective else primal(found.x)


def primal(x):
    return x[-1] if isinstance(x, tuple) else x


CASES = {
    "tv": Case(
        lambda **o: torchpd.TVDenoise(0.2, **o), lambda v: {"input": v.unflatten(-1, (3, 4))}
    ),
    "tv_isotropic": Case(
        lambda **o: torchpd.TVDenoise(0.2, isotropic=True, **o),
        lambda v: {"input": v.unflatten(-1, (3, 4))},
    ),
    "qp": Case(torchpd.QP, _qp),
    "svm": Case(lambda **o: torchpd.ElasticNetSVM(0.05, 0.2, **o), _svm),
    "reconstruct": Case(lambda **o: torchpd.TVReconstruct(0.1, **o), _reconstruct),
    "lalm": Case(torchpd.LALM, _lalm),
    "ladmm": Case(torchpd.LADMM, _ladmm),
}


def over(*names):
    names = names or tuple(CASES)
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


every_layer = over()
every_op = over("tv", "tv_isotropic", "qp", "svm")
both_modes = pytest.mark.parametrize("backward", ["implicit", "unrolled"])
