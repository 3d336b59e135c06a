import warnings

import pytest
import torch
from cases import both_modes
from references import close

from torchpd import TVDenoise

FIXED = {"tol": 0, "max_iter": 3}


def compiled(layer):
    torch.compiler.reset()
    return torch.compile(layer, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("shape", [(32, 48, 3), (2, 16, 16, 4), (20, 20, 1)])
def test_a_photo_with_its_colours_last_warns(shape):
    with pytest.warns(UserWarning, match="channels first"):
        TVDenoise(0.1, **FIXED)(torch.rand(shape))


def test_a_compiled_layer_warns_too():
    with pytest.warns(UserWarning, match="channels first"):
        compiled(TVDenoise(0.1, **FIXED))(torch.rand(32, 32, 3))


@pytest.mark.parametrize(
    ("shape", "ndim"),
    [((3, 32, 32), 2), ((64, 3), 2), ((64, 3, 3), 2), ((2, 64, 4), 2), ((32, 32, 3), 1)],
)
def test_other_shapes_do_not_warn(shape, ndim):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        TVDenoise(0.1, ndim=ndim, backend="torch", **FIXED)(torch.rand(shape))


@both_modes
@pytest.mark.parametrize("wrap", [lambda layer: layer, compiled], ids=["eager", "compiled"])
@pytest.mark.parametrize(
    ("shape", "layout"),
    [((2, 3, 4, 5), torch.channels_last), ((1, 2, 3, 4, 5), torch.channels_last_3d)],
)
def test_the_output_has_the_memory_format_of_the_input(shape, layout, wrap, backward):
    layer, image = TVDenoise(0.1, backward=backward, **FIXED), torch.rand(shape)
    found, expected = wrap(layer)(image.to(memory_format=layout)), layer(image)
    assert found.is_contiguous(memory_format=layout) and expected.is_contiguous()
    close(found, expected, 1e-6)
