"""What the trimmed compiler must keep of Python and of Numba."""

import gc
import itertools
import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from torchpd._jit import pipeline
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


@pytest.mark.skipif(not pipeline.IS_TESTED, reason="this Numba compiles helpers in its own way")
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


# Each changes Numba as a later release might, once Numba itself has loaded what it needs.
RELEASES = {
    "untested": """
numba.version_info = numba.version_info._replace(short=(99, 0))
numba.core.codegen.JITCodeLibrary = type("Changed", (), {})
""",
    "without the internals": """
del numba.core.codegen.JITCodeLibrary, numba.core.caching.FunctionCache
""",
}
SOLVES = """
import torch, torchpd
x = torchpd.TVDenoise(0.25, ndim=1, boundary="neumann")(torch.tensor([0.0, 1.0]))
assert torch.allclose(x, torch.tensor([0.25, 0.75]))
assert torchpd.QP()(torch.eye(1), torch.ones(1), lower=0) == 0
"""


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.slow(keep_every=2)
def test_kernels_run_on_a_numba_whose_internals_have_changed(release, tmp_path):
    """A kernel that failed would warn and leave its work to torch."""
    code = f"import numba\nnumba.njit(lambda: 0)()\n{RELEASES[release]}{SOLVES}"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = sys.executable, "-W", "error:torchpd", "-c", code
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert any(tmp_path.rglob("*.nbc")) == (release == "untested")
