"""Exported modules run in onnxruntime, in a process that has neither torch nor torchpd."""

import subprocess
import sys

import numpy as np
import pytest
import torch
import unrolled_cases as cases

from benchmarks.unrolled_families import control
from torchpd import TVDenoise, Unrolled

pytest.importorskip("onnxruntime")
RUN = """
import sys, numpy, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
numpy.save("x.npy", session.run(None, dict(numpy.load("inputs.npz")))[0])
assert not {"torch", "torchpd"} & sys.modules.keys()
"""


def controller():
    family = control("cpu")
    return family.layer(), family.fixed, family.draw(3, 0)


def denoiser():
    return TVDenoise(0.1, isotropic=True, boundary="neumann"), {}, {"input": cases.image(3, 2)}


@pytest.mark.parametrize("case", [controller, denoiser, cases.second_order, cases.deblurring])
@pytest.mark.slow(keep_every=3)
@pytest.mark.skipif(torch.__version__ < "2.7", reason="its exporter fixes the batch size")
def test_runs_on_other_data_and_batch_sizes(case, tmp_path):
    layer, fixed, given = case()
    fast, batch = Unrolled(layer, 3, fixed=fixed).eval(), {0: torch.export.Dim.DYNAMIC}
    torch.onnx.export(
        fast,
        (),
        tmp_path / "model.onnx",
        kwargs=given,
        dynamo=True,
        input_names=list(given),
        dynamic_shapes=dict.fromkeys(given, batch),
    )
    other = {name: 1.3 * torch.cat([value, value[:2] / 2]) for name, value in given.items()}
    np.savez(tmp_path / "inputs.npz", **other)
    subprocess.run([sys.executable, "-c", RUN], cwd=tmp_path, check=True)
    expected = fast(**other)
    expected = expected[0] if isinstance(expected, tuple) else expected
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), expected.detach(), atol=1e-4)
