import numpy as np
import pytest
import skimage.io
import skimage.restoration
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import array, close, difference_matrices, rand, randn, tv_denoised

from examples.sample_data import photos, with_noise
from torchpd import TVDenoise, functional
from torchpd.schedules import Accelerated, Constant

SHAPES = {1: (19,), 2: (5, 7), 3: (3, 4, 5)}


@pytest.mark.parametrize("method", ["linearized", "fft"])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.slow(keep_every=5)
def test_every_variant_matches_clarabel(ndim, isotropic, coupled, boundary, method):
    signal, weight = rand(1 + coupled, *SHAPES[ndim]), 0.02 + 0.1 * rand(1, *SHAPES[ndim])
    variant = {"isotropic": isotropic, "boundary": boundary, "axis_weights": (1.5, 0.5, 1)[:ndim]}
    layer = TVDenoise(
        weight, ndim=ndim, couple_channels=coupled, method=method, tol=1e-12, **variant
    )
    close(layer(signal), tv_denoised(signal, weight[0], **variant), 1e-6)


@pytest.mark.parametrize("method", ["linearized", "fft"])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (6, 1), (2, 2), (2, 9), (3, 17)])
def test_tiny_and_odd_sizes(shape, boundary, method):
    signal = rand(1, *shape)
    found = TVDenoise(0.1, boundary=boundary, method=method, tol=1e-12)(signal)
    close(found, tv_denoised(signal, 0.1, boundary=boundary), 1e-6)


@pytest.mark.parametrize("shape", [(), (2, 1, 1, 1), (1, 3, 1, 1), (1, 1, 4, 5), (2, 3, 4, 1)])
def test_weights_broadcast(shape):
    signal, weight = rand(2, 3, 4, 5), 0.2 * rand(shape)
    found = TVDenoise(1.0, tol=1e-12)(signal, weight=weight)
    close(found[1, 2], tv_denoised(signal[1, 2:], weight.expand_as(signal)[1, 2])[0], 1e-6)


def test_a_zero_axis_weight_leaves_rows_independent():
    signal = rand(4, 9)
    close(
        TVDenoise(0.2, axis_weights=(0, 1), tol=1e-12)(signal),
        TVDenoise(0.2, ndim=1, tol=1e-12)(signal),
        1e-6,
    )


def test_neumann_is_what_scikit_image_computes():
    image = with_noise(photos(24, ["camera"]))[0, 0].double()
    expected = skimage.restoration.denoise_tv_chambolle(array(image), 0.05, 0, 5000)
    close(TVDenoise(0.05, isotropic=True, boundary="neumann")(image), expected, 2e-4)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("weight", [0.02, 0.1, 0.5])
def test_float32_defaults_on_photos(weight, noise, isotropic):
    images = with_noise(photos(96, ["camera", "moon", "chelsea", "brick"]), noise)
    solution = TVDenoise(weight, isotropic=isotropic).solve(images)
    exact = TVDenoise(weight, isotropic=isotropic, tol=2e-7)(images.double())
    assert solution.converged.all()
    assert (solution.x - exact).square().mean((1, 2, 3)).sqrt().max() <= 2e-4


def test_figure_4_of_the_paper(data):
    image = torch.tensor(skimage.io.imread(data / "images" / "cameraman512.tif") / 255.0)
    noise = torch.randn_like(image)
    noisy = image + 0.1 * image.norm() / noise.norm() * noise
    denoised = TVDenoise(0.04, method="fft", schedule=Accelerated(), tol=0, max_iter=200)(
        noisy.float()
    )
    for picture, expected in ((noisy, 25.62), (denoised, 33.29)):
        close(-10 * (picture - image).square().mean().log10(), expected, 0.05)


@pytest.mark.parametrize(
    ("method", "schedule", "beta"),
    [
        ("fft", Constant(beta=10), lambda k: 10),
        ("fft", Accelerated(gamma=1 / 16), lambda k: (k + 1) / 16),
        ("linearized", Constant(beta=1 / 16), lambda k: 1 / 16),
        ("linearized", Accelerated(gamma=1 / 160), lambda k: (k + 1) / 160),
        ("auto", Accelerated(Q=1 / 20), lambda k: (k + 1) / 160),
    ],
)
def test_the_papers_settings_follow_its_updates(method, schedule, beta):
    """Against (113) written with dense matrices."""
    image = rand(4, 6)
    D = np.vstack([matrix.toarray() for matrix in difference_matrices((4, 6), "periodic")])
    data = x = array(image).ravel()
    dual, identity = np.zeros(len(D)), np.eye(len(x))
    for k in range(1, 13):
        v = D @ x - dual / beta(k)
        y = np.sign(v) * np.maximum(abs(v) - 0.04 / beta(k), 0)
        Q = 0 * identity if method == "fft" else beta(k) * (8 * identity - D.T @ D)
        x = np.linalg.solve(
            identity + beta(k) * D.T @ D + Q, data + D.T @ (dual + beta(k) * y) + Q @ x
        )
        dual = dual - beta(k) * (D @ x - y)
    found = TVDenoise(0.04, method=method, schedule=schedule, tol=0, max_iter=12)(image)
    close(found.flatten(), x, 1e-12)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("isotropic", [False, True])
def test_extreme_weights(isotropic, backend):
    image, layer = torch.rand(2, 40, 50), TVDenoise(1.0, isotropic=isotropic, backend=backend)
    assert torch.equal(layer(image, 0.0), image)
    for weight in (1e3, 1e30):
        close(layer(image, weight), image.mean((1, 2), True), 1e-6)


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_huge_weight_on_part_of_the_image(isotropic):
    image, weight = torch.rand(12, 12), torch.full((12, 12), 0.05)
    weight[3:8, 3:8] = 1e6
    expected = tv_denoised(image[None], weight.clamp(max=20), isotropic=isotropic)[0]
    close(TVDenoise(weight, isotropic=isotropic)(image), expected, 1e-3)


@pytest.mark.parametrize(
    ("scale", "offset"), [(255, 0), (1e-3, 0), (1, 1000), (1e25, 0), (1e-25, 0)]
)
def test_units_change_neither_accuracy_nor_effort(scale, offset):
    image = with_noise(photos(48, ["camera"]))
    plain, moved = TVDenoise(0.1).solve(image), TVDenoise(0.1 * scale).solve(scale * image + offset)
    close((moved.x - offset) / scale, plain.x, 5e-4)
    assert abs(moved.iterations - plain.iterations) <= 30


@given(
    seed=st.integers(0, 2**16),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 20)),
    weight=st.floats(0.001, 3),
    isotropic=st.booleans(),
)
def test_properties_of_the_prox(seed, shape, weight, isotropic):
    torch.manual_seed(seed)
    first, second = randn(2, *shape)

    def tv(signal, weight=weight):
        return functional.tv_denoise(signal, weight, isotropic=isotropic, tol=1e-9)

    x = tv(first)
    close(x.mean(), first.mean(), 1e-9)
    assert first.min() - 1e-4 <= x.min() and x.max() <= first.max() + 1e-4
    assert (x - tv(second)).norm() <= (first - second).norm() + 1e-4
    close(tv(3 * first - 7, 3 * weight), 3 * x - 7, 1e-4)
    close(tv(first.roll((1, 2), (0, 1))), x.roll((1, 2), (0, 1)), 1e-4)


@given(seed=st.integers(0, 2**16), weight=st.floats(0.01, 1), isotropic=st.booleans())
def test_solved_means_a_small_duality_gap(seed, weight, isotropic):
    torch.manual_seed(seed)
    image = rand(8, 9)
    solution = TVDenoise(weight, isotropic=isotropic, boundary="neumann", tol=1e-6).solve(image)
    D = list(difference_matrices((8, 9), "neumann"))
    f, x, flow = (
        array(image).ravel(),
        array(solution.x).ravel(),
        -array(solution.dual).reshape(2, -1),
    )

    def sizes(field):
        return np.hypot(*field) if isotropic else np.abs(field)

    primal = np.sum((x - f) ** 2) / 2 + weight * sizes(np.stack([d @ x for d in D])).sum()
    dual = (f @ f - np.sum((f - D[0].T @ flow[0] - D[1].T @ flow[1]) ** 2)) / 2
    assert solution.converged and sizes(flow).max() <= weight * (1 + 1e-12)
    assert primal - dual <= 1.01e-6 * primal


@pytest.mark.parametrize(
    ("shape", "variant"),
    [
        ((1, 5000), {"ndim": 1, "method": "linearized"}),
        ((1, 5000), {"ndim": 1, "method": "linearized", "backend": "torch"}),
        ((1, 3, 3000), {}),
        ((2, 3000), {"ndim": 1, "couple_channels": True}),
        ((1, 2, 3000), {"isotropic": True}),
    ],
    ids=str,
)
def test_rounding_does_not_stall_float32_under_a_large_weight(shape, variant):
    walk = torch.randn(shape).cumsum(-1)
    wide = TVDenoise(100.0, tol=1e-6, **variant | {"backend": "auto"}).solve(walk.double())
    narrow = TVDenoise(100.0, tol=1e-6, max_iter=2 * int(wide.iterations), **variant).solve(walk)
    assert narrow.converged.all()
    close(narrow.x, wide.x, 0.02)


def test_unrolled_iterates_do_not_depend_on_tol():
    walk = randn(2000).cumsum(0)
    stopped = TVDenoise(30.0, ndim=1, backward="unrolled").solve(walk)
    assert stopped.iterations > 300
    close(stopped.x, TVDenoise(30.0, ndim=1, tol=0, max_iter=int(stopped.iterations))(walk), 1e-11)
