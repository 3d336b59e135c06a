"""A `Learned` schedule that is not being trained has its steps kept between calls."""

import pytest
import torch
from unrolled_cases import image

import torchpd


@pytest.mark.parametrize("isotropic", [False, True])
def test_kept_steps_follow_the_parameters(isotropic):
    schedule = torchpd.schedules.Learned(4)
    options = {"isotropic": isotropic, "tol": 0, "max_iter": 6, "schedule": schedule}
    layer, plain = [torchpd.TVDenoise(0.1, backend=name, **options) for name in ("auto", "torch")]
    found = []
    for value in (0.0, 0.5):
        schedule.penalty.data.fill_(value)
        with torch.no_grad():
            found.append(layer(image(3)))
        plain.backward = "unrolled"  # with gradients, so that nothing is kept
        torch.testing.assert_close(found[-1], plain(image(3)))
    assert not torch.allclose(*found)


def test_steps_kept_in_inference_mode_serve_training():
    schedule = torchpd.schedules.Learned(3).requires_grad_(False)
    layer = torchpd.TVDenoise(0.1, tol=0, method="fft", backward="unrolled", schedule=schedule)
    with torch.inference_mode():
        layer(image(2))
    leaf = image(2).requires_grad_()
    layer(leaf).sum().backward()
    torch.testing.assert_close(leaf.grad, torch.ones_like(leaf))  # the mean is kept
