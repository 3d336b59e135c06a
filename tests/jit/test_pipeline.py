"""What the trimmed compiler must keep of Python and of Numba."""

import gc
import itertools
import math

import numba
import numpy as np
import pytest

from torchpd._jit.compiling import helper, kernel


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def test_min_and_max_are_those_of_python():
    def extremes(first, second):
        return min(first, second), max(first, second), max(1, first, second)

    compiled = kernel(extremes)
    for pair in itertools.product((-2.5, 3.0, math.nan, math.inf), repeat=2):
        np.testing.assert_equal(compiled(*pair), extremes(*pair))
    assert compiled(-7, 2) == (-7, 2, 2)


def test_constants_make_no_variants_of_a_helper():
    twice = helper(lambda value: 2 * value)
    assert kernel(lambda value: twice(1) + twice(2) + twice(value))(3) == 12
    assert len(twice.overloads) == 1
    with pytest.raises(TypeError, match="only kernels"):
        twice(1)


def test_garbage_is_collected_again_after_a_failure():
    with pytest.raises(numba.TypingError):
        kernel(lambda value: value.missing)(1)
    assert gc.isenabled()
