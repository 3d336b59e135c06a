"""The adapter that docs/api.md gives for deepinv's plug-and-play methods."""

import re
from pathlib import Path

import pytest
import torch

import torchpd

PAGE = Path(__file__).parents[2] / "docs" / "api.md"


@pytest.mark.parametrize("strengths", [0.1, [0.1], [0.02, 0.1, 0.3]])
def test_pnp_gives_each_sample_its_strength(strengths):
    deepinv = pytest.importorskip("deepinv")
    section = PAGE.read_text(encoding="utf-8").split("### As a denoiser in deepinv")[1]
    scope = {"torch": torch, "torchpd": torchpd}
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], scope)
    sigma = strengths if isinstance(strengths, float) else torch.tensor(strengths).squeeze()
    noisy = torch.rand(3, 1, 8, 3)  # as wide as the batch, so that a bare (B,) would broadcast
    model = deepinv.optim.PGD(
        prior=deepinv.optim.PnP(scope["denoiser"]),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": 1.0, "g_param": [sigma]},
        max_iter=2,
    )
    found = model(noisy, deepinv.physics.Denoising())
    for image, result, weight in zip(noisy, found, torch.as_tensor(sigma).expand(3), strict=True):
        torch.testing.assert_close(result, scope["tv"](image, weight), atol=2e-3, rtol=0)
