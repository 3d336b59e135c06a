"""The same TV problem gives the same answer: warm, shifted, in other units, or with an outlier."""

import pytest
import torch

from examples.sample_data import photos, with_noise
from torchpd import ConvergenceWarning, Minimize, Status, TVDenoise
from torchpd.operators import FiniteDifference
from torchpd.terms import L1, SquaredDistance

# The shape, the layer's options, and by how much two gradients may differ.
VARIANTS = {
    "image": ((256, 256), {}, 0.01),
    "small": ((96, 96), {}, 0.01),
    "torch": ((48, 48), {"backend": "torch"}, 0.01),
    "series": ((128 * 128,), {"ndim": 1}, 0.01),
    "volume": ((16, 32, 32), {"ndim": 3}, 0.01),
    "isotropic": ((64, 64), {"isotropic": True}, 0.08),  # its default is 5% off here
}
each_variant = pytest.mark.parametrize(
    ("shape", "options", "rtol"), VARIANTS.values(), ids=VARIANTS
)


def photo(shape):
    return with_noise(photos(round(torch.Size(shape).numel() ** 0.5), ["camera"])).view(shape)


def solved(image, options, unit=1.0, start=None):
    """The solution, and the gradient of the input."""
    leaf, weight = image.clone().requires_grad_(), 0.1 if options.keys() - {"backend"} else 0.3
    found = TVDenoise(weight * unit, on_failure="raise", **options).solve(leaf, warm_start=start)
    noise = with_noise(torch.zeros_like(image), 1.0, seed=1)
    return found, torch.autograd.grad(found.x, leaf, noise)[0]


def assert_near(found, expected, rtol):
    assert (found - expected).norm() <= rtol * expected.norm()


@each_variant
def test_a_warm_start_keeps_the_gradient(shape, options, rtol):
    cold, expected = solved(image := photo(shape), options)
    assert_near(solved(image, options, start=cold)[1], expected, 0.01)


@each_variant
@pytest.mark.parametrize("offset", [300, 1e5])
def test_an_offset_keeps_the_gradient(shape, options, rtol, offset):
    shifted = photo(shape) + offset
    assert_near(solved(shifted, options)[1], solved(shifted - offset, options)[1], rtol)


@each_variant
@pytest.mark.parametrize("unit", [2.0**-110, 2.0**110])
def test_extreme_units_keep_the_gradient(shape, options, rtol, unit):
    image = photo(shape)
    assert_near(solved(image * unit, options, unit)[1], solved(image, options)[1], 0.01)


@each_variant
@pytest.mark.parametrize("height", [1e5, 1e8])
def test_the_height_of_an_outlier_does_not_matter(shape, options, rtol, height):
    low, high, place = photo(shape), photo(shape), torch.Size(shape).numel() // 2 + 7
    low.view(-1)[place], high.view(-1)[place] = 30, height
    (wanted, expected), (found, grad) = solved(low, options), solved(high, options)
    assert (found.x - wanted.x)[low < 30].abs().max() < 2e-3
    assert_near(grad, expected, 2 * rtol)


@pytest.mark.parametrize("fill", [1e20, -3.4e38])
def test_an_outlier_beyond_float64_warns_and_spares_its_neighbour(fill):
    images, layer = photo((32, 32)).repeat(2, 1, 1), TVDenoise(0.1)
    images[1, 5, 5] = fill
    with pytest.warns(ConvergenceWarning, match="clamp huge outliers"):
        found = layer.solve(images)
    assert found.status.tolist() == [Status.SOLVED, Status.MAX_ITER]
    # On a GPU the neighbour by itself is solved by another kernel.
    assert_near(found.x[0], layer(images[0]), 0 if images.is_cpu else 1e-5)


@pytest.mark.parametrize("weight", [1e-4, 1e-20])
@pytest.mark.cpu_only
def test_a_light_weight_makes_no_outliers(weight):
    sparse = (photo((32, 32)) - 0.3).relu()
    found = TVDenoise(weight, on_failure="raise").solve(sparse)
    assert found.iterations <= 20


@pytest.mark.slow
def test_minimize_has_one_gradient_in_autograd_and_in_torch_func():
    image = photo((128, 128)).requires_grad_()
    noise = torch.randn_like(image)

    def loss(y):
        return (Minimize()(SquaredDistance(y) + L1(0.3) @ FiniteDifference()) * noise).sum()

    assert_near(torch.func.grad(loss)(image), torch.autograd.grad(loss(image), image)[0], 0.01)
