"""Users' subclasses may give their own attributes any ordinary name."""

import pytest
from references import close, randn

import torchpd
from torchpd import operators, terms


class Distance(terms.Smooth):
    def value(self, x):
        return x.square().sum(-1) / 2


class Positive(terms.Proximable):
    def prox(self, v, step):
        return v.relu()


class RunningSum(operators.Operator):
    def apply(self, x):
        return x.cumsum(-1)

    def adjoint(self, y):
        return y.flip(-1).cumsum(-1).flip(-1)


def with_the_names_of_the_hooks(cls):
    """Unprefixed, and but for the documented attributes `lipschitz` and `modulus`."""
    names = {name.removeprefix("torchpd_") for name in dir(cls) if name.startswith("torchpd_")}
    assert "tensors" in names
    taken = dict.fromkeys(names - {"lipschitz", "modulus"}, lambda *_: pytest.fail("called"))
    return type(cls.__name__, (cls,), taken)


def test_a_subclass_may_use_the_plain_names_of_the_hooks():
    x = randn(2, 3).abs()
    parts = [with_the_names_of_the_hooks(cls)() for cls in (Distance, Positive, RunningSum)]
    close(torchpd.LALM()(*parts, x.cumsum(-1)), x, 1e-6)
