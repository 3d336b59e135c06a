import pytest
import torch
from cases import both_modes
from inverse_problems import Stated, photo
from references import assert_gradients_match_differences, close, rand, randn

from examples.sample_data import photos, with_noise
from examples.scanners import fourier_samples
from torchpd import ConvergenceWarning, Status, TVDenoise, TVReconstruct, Unrolled, functional
from torchpd.operators import Convolution, FiniteDifference, Identity, Mask
from torchpd.schedules import Accelerated, Constant, Learned

SHAPE = (6, 8)
OPERATORS = {
    "blur": lambda: Convolution(torch.tensor([[0.1, 0.2, 0], [0, 0.6, 0.1]]).double()),
    "weights": lambda: Mask(0.2 + rand(*SHAPE)),
    "holes": lambda: Mask(rand(*SHAPE) < 0.7),
    "callables": lambda: (
        lambda x: x[..., ::2] + x[..., 1::2],
        lambda y: y.repeat_interleave(2, -1),
    ),
}


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"boundary": "neumann", "isotropic": True},
        {"method": "linearized", "couple_channels": True},
        {"method": "fft", "axis_weights": (2, 1)},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", OPERATORS)
def test_against_clarabel(name, variant):
    operator = OPERATORS[name]()
    apply = operator[0] if name == "callables" else operator
    measured = apply(rand(1, 2, *SHAPE))
    x = functional.tv_reconstruct(measured, operator, 0.02, tol=1e-8, **variant)
    assert Stated(x, measured, apply, 0.02, **variant).excess(x) <= 1e-6


def test_a_deepinv_physics_that_mixes_channels():
    deepinv = pytest.importorskip("deepinv")
    physics = deepinv.physics.Decolorize(device=torch.get_default_device())
    measured = physics.A(torch.rand(2, 3, *SHAPE))
    x = TVReconstruct(0.02, tol=2e-6)(measured, physics)
    assert x.shape == (2, 3, *SHAPE)
    # All of the grey image's variation goes into the channel that it weighs most.
    weight = 0.02 / physics.A_adjoint(torch.ones(1, 1, 1, 1)).max()
    close(physics.A(x), TVDenoise(weight, tol=1e-10)(measured.double()), 1e-4)


@both_modes
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", [Convolution, Mask])
def test_gradients(kind, isotropic, backward):
    layer = TVReconstruct(1.0, isotropic=isotropic, tol=1e-11, backward=backward)
    tensor = (
        0.5 + rand(4, 5)
        if kind is Mask
        else 0.1 * rand(2, 3, 3) + torch.diag(torch.tensor([0, 0.7, 0]))
    )
    inputs = rand(2, 4, 5), tensor, 0.02 + 0.04 * rand(1, 4, 5)
    assert_gradients_match_differences(
        lambda y, k, w: layer(y, kind(k), w), inputs, step=1e-5, rtol=2e-3
    )


def test_inpainting_has_gradients_although_missing_pixels_are_not_unique():
    mask, layer = rand(8, 8) < 0.6, TVReconstruct(1.0, tol=1e-11)
    inputs = rand(8, 8), torch.tensor(0.05).double()
    assert_gradients_match_differences(
        lambda y, w: mask * layer(y, Mask(mask), w), inputs, step=1e-5, rtol=2e-3
    )
    image = inputs[0].requires_grad_()
    with pytest.warns(ConvergenceWarning, match="not unique"):
        TVReconstruct(0.05)(image, Mask(mask)).backward(randn(8, 8))
    assert image.grad.abs().max() < 100


@pytest.mark.parametrize(("scale", "offset"), [(255, 0), (1e-3, 0), (1, 1000)])
def test_units_change_neither_accuracy_nor_effort(scale, offset):
    blur = Convolution(torch.ones(3, 3) / 9)
    measured = with_noise(blur(photos(24, ["camera"])), 0.02)
    plain, moved = (
        TVReconstruct(0.02 * s).solve(s * measured + o, blur) for s, o in ((1, 0), (scale, offset))
    )
    close((moved.x - offset) / scale, plain.x, 3e-3)
    assert abs(moved.iterations - plain.iterations) <= 0.4 * plain.iterations


def test_extreme_weights():
    image, mask = torch.rand(9, 10), Mask(torch.ones(9, 10))
    close(TVReconstruct(0.0)(image, mask), image, 1e-3)
    close(TVReconstruct(1e6)(image, mask), image.mean(), 1e-3)
    close(
        TVReconstruct(0.1)(torch.full_like(image, 0.3), Convolution(torch.ones(3, 3) / 9)),
        0.3,
        1e-5,
    )


@both_modes
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_excluded_pixels_do_not_count(bad, backward):
    keep, image = rand(5, 6) < 0.7, rand(5, 6)

    def run(filler):
        measured = torch.where(keep, image, filler).requires_grad_()
        mask = keep.double().requires_grad_()
        x = TVReconstruct(0.05, tol=1e-3, backward=backward)(measured, Mask(mask))
        return x, *torch.autograd.grad((keep * x).square().sum(), (measured, mask))

    for found, expected in zip(run(bad), run(0.0), strict=True):
        close(found, expected, 0)
    image[tuple(keep.nonzero()[0])] = bad
    assert TVReconstruct(0.05, on_failure="ignore")(image, Mask(keep)).isnan().all()


@pytest.mark.parametrize("loss", ["squares", "l1", "poisson"])
def test_a_data_weight_of_zero_hides_any_measurement(loss):
    keep, image, blur = rand(5, 6) < 0.8, 1 + 9 * rand(5, 6), OPERATORS["blur"]()

    def run(filler):
        measured = torch.where(keep, image, filler).requires_grad_()
        x = TVReconstruct(0.2, loss=loss, tol=1e-3)(measured, blur, data_weight=keep)
        return x, *torch.autograd.grad(x.square().sum(), measured)

    x, grad = run(0.0)
    assert not grad[~keep].any() and grad[keep].any()
    for filler in (torch.nan, torch.inf, -3.0, 1e6):
        for found, expected in zip(run(filler), (x, grad), strict=True):
            close(found, expected, 1e-6)


def test_closed_forms():
    counts, everything = torch.tensor([[0.0, 1, 2], [2, 9, 40]]).double(), Identity()
    close(TVReconstruct(100, loss="poisson")(counts, everything), counts.mean(), 1e-4)
    close(TVReconstruct(100, loss="l1")(counts, everything), 2.0, 1e-4)
    close(TVReconstruct(0, loss="poisson")(counts, everything), counts, 1e-3)
    close(TVReconstruct(0.3, loss="poisson")(0 * counts, everything), 0.0, 0)
    close(TVReconstruct(0, lower=1, upper=5)(counts, everything), counts.clamp(1, 5), 1e-5)
    close(TVReconstruct(0.3, lower=3, upper=3)(counts, everything), 3.0, 0)
    close(TVReconstruct(0.3)(counts[1:, 1:2], everything), 9.0, 1e-9)


def test_a_full_spectrum_is_denoised_as_its_image_is():
    image = torch.complex(rand(2, 6, 7), rand(2, 6, 7))
    spectrum, layer = torch.fft.fft2(image, norm="ortho"), TVReconstruct(0.1, tol=1e-8)
    solution = layer.solve(spectrum, fourier_samples(1.0))
    assert solution.x.dtype == solution.dual.dtype == torch.complex128
    assert (solution.x - TVDenoise(0.1, tol=1e-12)(image)).abs().max() < 1e-5
    assert layer.solve(spectrum, fourier_samples(1.0), warm_start=solution).iterations.max() == 0


@pytest.mark.parametrize("ndim", [1, 3])
def test_series_and_volumes(ndim):
    shape = (40,) if ndim == 1 else (3, 4, 5)
    blur = Convolution(rand(*[2] * ndim), ndim=ndim, boundary="zeros")
    measured = blur(torch.randint(3, (1, 1, *shape)).double())
    x = TVReconstruct(0.1, ndim=ndim)(measured, blur)
    assert Stated(x, measured, blur, 0.1).excess(x) <= 1e-6


def test_an_operator_that_hides_constants_is_named():
    D = FiniteDifference()
    with pytest.warns(UserWarning, match="hides constants"):
        x = TVReconstruct(1e-4)(D(image := rand(6, 6)), D)
    close(x - x.mean(), image - image.mean(), 1e-3)


def test_bad_counts_under_tol_zero_give_nan():
    layer = TVReconstruct(0.1, loss="poisson", tol=0, max_iter=2)
    assert layer.solve(rand(3, 4) - 0.5, Identity()).status == Status.NOT_FINITE


def test_fixed_proximal_steps_are_the_same_on_every_backend():
    blur, measured = OPERATORS["blur"](), rand(2, *SHAPE)

    def run(**options):
        return TVReconstruct(0.05, method="proximal", tol=0, max_iter=12, **options)(measured, blur)

    x = run()
    close(run(backend="torch"), x, 1e-12)
    close(run(backward="unrolled", schedule=Learned(10)), x, 1e-12)
    assert (run(schedule=Constant()) - x).abs().max() > 1e-6
    close(x, TVReconstruct(0.05)(measured, blur), 2e-2)
    with pytest.raises(ValueError, match="gamma of the schedule"):
        run(schedule=Accelerated(gamma=1.0))


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_unrolled_proximal_steps_have_their_exact_derivative(loss):
    options = {"method": "proximal", "backward": "unrolled", "tol": 0, "max_iter": 3}
    layer = TVReconstruct(1.0, isotropic=True, loss=loss, **options)
    inputs = 1 + rand(4, 5), rand(2, 2), torch.tensor(0.05).double(), 1 + rand(4, 5)
    assert_gradients_match_differences(
        lambda y, k, w, d: layer(y, Convolution(k), w, data_weight=d), inputs
    )


@pytest.mark.cpu_only
def test_a_photo_takes_few_iterations():
    clean = photo(48).float()
    holes = Mask(torch.rand_like(clean) < 0.3)
    solution = TVReconstruct(0.01, isotropic=True).solve(with_noise(clean, 0.02), holes)
    assert solution.converged and solution.iterations <= 200


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_data_whose_squares_leave_float32(scale):
    image, blur = torch.rand(8, 8), Convolution(torch.ones(2, 2) / 4)
    plain, scaled = (TVReconstruct(0.05 * s, max_iter=200)(s * image, blur) for s in (1, scale))
    close(scaled / scale, plain, 1e-3)


def blurred_photo():
    bell = torch.tensor([0.06, 0.24, 0.4, 0.24, 0.06])
    K = Convolution(bell.outer(bell))
    return with_noise(K(photo(32)[0, 0].float()), 0.02), K


def test_a_slow_problem_leaves_its_solved_neighbour_alone():
    (measured, K), weights = blurred_photo(), torch.tensor([0.01, 2e-4]).view(2, 1, 1)
    both = TVReconstruct(weights).solve(measured.repeat(2, 1, 1), K)
    assert both.iterations[0] < 300 <= both.iterations[1]
    close(both.x[0], TVReconstruct(0.01)(measured, K), 1e-5)


def test_an_offset_or_an_outlier_does_not_loosen_the_solve():
    (measured, K), layer, spike = blurred_photo(), TVReconstruct(0.01), torch.zeros(32, 32)
    ulps = 1.2e-3 if measured.is_cpu else 2e-3  # of the offset; cuFFT rounds otherwise
    close(layer(measured + 1e4, K) - 1e4, layer(measured + 1e4 - 1e4, K), ulps)
    spike[9, 9] = 100
    measured = measured + K(spike)
    close(layer(measured, K), TVReconstruct(0.01, tol=1e-8)(measured.double(), K).float(), 1e-3)


def test_fixed_steps_under_a_tiny_weight_are_not_called_solved():
    """The forces are then tiny, though the missing pixels are far from filled in."""
    image, mask = torch.full((1, 1, 16, 16), 0.5), (torch.rand(16, 16) > 0.5).float()
    image[..., 4:12, 4:12] += 1
    fast = Unrolled(TVReconstruct(1e-5), 20, fixed={"operator": Mask(mask)})
    found = fast.solve(mask * image)
    assert (found.x - image).norm() > 0.3 * image.norm() and found.residual > 1e-2


@pytest.mark.parametrize("options", [{}, {"method": "proximal", "schedule": Constant()}], ids=str)
def test_a_start_that_fits_the_data_exactly_is_not_the_solution(options):
    K = Mask(rand(8, 8) > 0.4)
    measured, layer = K(1 + rand(8, 8)), TVReconstruct(0.1, isotropic=True, **options)
    close(layer.solve(measured, K, warm_start=measured).x, layer(measured, K), 2e-3)
