import functools
import math

import pytest
import torch
from cases import CASES, every_layer, primal
from references import assert_gradients_match_differences, close, randn

import torchpd
from examples.sample_data import PHOTOS, photos, random_qp, svm_data, with_noise
from torchpd.schedules import Accelerated, Learned


@every_layer
def test_it_starts_as_the_default(case):
    v = randn(2, 12)
    close(case(v, tol=0, schedule=Learned(8)), case(v, tol=0, max_iter=8), 1e-10)


@every_layer
def test_its_unrolled_gradient(case):
    layer, v = case.layer(tol=0, schedule=Learned(5).double(), backward="unrolled"), randn(2, 12)
    names = [name for name, _ in layer.named_parameters()]

    def run(*values):
        return primal(
            torch.func.functional_call(
                layer, dict(zip(names, values, strict=True)), (), case.arguments(v)
            )
        )

    assert_gradients_match_differences(run, 0.1 * randn(len(names), 5), rtol=1e-3)


@every_layer
@pytest.mark.parametrize("value", [1e9, -1e9, math.nan, "random"])
def test_tol_is_met_after_bad_training(case, value):
    schedule, v = Learned(30).requires_grad_(False), torch.randn(3, 12)
    for parameter in schedule.parameters():
        parameter.copy_(5 * torch.randn(30) if value == "random" else torch.full((30,), value))
    close(case(v, schedule=schedule), case(v), 5e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_overflow_that_x_does_not_show_is_undone(backend):
    schedule, images = Learned(30).requires_grad_(False), torch.randn(3, 3, 4)
    for parameter in schedule.parameters():
        parameter.fill_(1e9)
    found = torchpd.TVDenoise(0.2, schedule=schedule, backend=backend)(images)
    close(found, torchpd.TVDenoise(0.2)(images), 5e-3)


@every_layer
def test_the_implicit_backward_says_that_it_has_no_gradient(case):
    layer, v = case.layer(schedule=Learned(3)), randn(12)
    with pytest.raises(RuntimeError, match='backward="unrolled"'):
        case.call(layer, v).sum().backward()
    with pytest.warns(UserWarning, match='backward="unrolled"'):
        case.call(layer, v.requires_grad_()).square().sum().backward()
    close(v.grad, torch.autograd.grad(case(v).square().sum(), v)[0], 1e-2)


def error(layer, exact, **arguments):
    with torch.no_grad():
        return (layer(**arguments) - exact).norm()


def test_ten_tv_steps_match_45_of_the_papers():
    """Guards the measured 47; docs/learned-schedules.md says why ten steps reach no further."""
    layer = torchpd.TVDenoise(0.1, tol=0, schedule=Learned(10))
    history = torchpd.fit_schedule(
        layer, (with_noise(photos(64, PHOTOS[:4]), seed=s) for s in range(4))
    )
    unseen = with_noise(photos(128, PHOTOS[4:]), seed=9)
    exact = torchpd.TVDenoise(0.1)(unseen)
    paper = torchpd.TVDenoise(0.1, tol=0, max_iter=45, schedule=Accelerated(gamma=1 / 160))
    assert history[-1] < history[0]
    assert error(layer, exact, input=unseen) <= error(paper, exact, input=unseen)


def test_learning_halves_the_iterations_on_a_family_of_qps():
    layer = torchpd.QP(tol=0, schedule=Learned(10))
    torchpd.fit_schedule(layer, [random_qp(10, 32, seed=seed) for seed in range(8)], updates=120)
    unseen = random_qp(10, 64, seed=99)
    exact = torchpd.QP()(**unseen)
    assert error(layer, exact, **unseen) <= error(torchpd.QP(tol=0, max_iter=20), exact, **unseen)


def assert_ten_steps_match_twenty_and_are_safe(make, train, unseen, updates):
    layer = make(tol=0, schedule=Learned(10))
    torchpd.fit_schedule(layer, train, updates=updates)
    with torch.no_grad():
        exact = make()(*unseen)
        learned, ten, twenty = (
            (one(*unseen) - exact).flatten(1).norm(dim=1)
            for one in (layer, make(tol=0, max_iter=10), make(tol=0, max_iter=20))
        )
    assert (learned / twenty).log().mean() <= 0 and (learned / ten).max() <= 1.5


@pytest.mark.slow
def test_learned_steps_on_svms_that_they_have_not_seen():
    *train, unseen = (
        svm_data(40, 60, (count,), related=10, seed=seed)
        for seed, count in enumerate([8] * 32 + [500])
    )
    svm = functools.partial(torchpd.ElasticNetSVM, 0.01, 0.01)
    assert_ten_steps_match_twenty_and_are_safe(svm, train, unseen, 300)


@pytest.mark.slow
def test_learned_steps_on_blurred_photos_that_they_have_not_seen():
    bell = torch.signal.windows.gaussian(7, std=1.2)
    blur = torchpd.operators.Convolution(bell.outer(bell) / bell.sum() ** 2)
    *train, unseen = (  # four crops of 32² alone are sometimes overfitted
        (with_noise(blur(clean), 0.02), blur)
        for clean in (photos(32, PHOTOS[:4]), photos(64, PHOTOS[:4]), photos(64, PHOTOS[4:]))
    )
    make = functools.partial(torchpd.TVReconstruct, 0.005, isotropic=True, method="proximal")
    assert_ten_steps_match_twenty_and_are_safe(make, train, unseen, 200)


def test_fitting_takes_loaders_and_touches_only_the_schedule(capsys):
    layer = torchpd.TVDenoise(0.1, learn_weight=True, schedule=Learned(4))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(torch.rand(6, 8, 8)), 2)
    before = layer.weight.detach()
    assert len(torchpd.fit_schedule(layer, loader, updates=7, progress=True)) == 7
    assert "7/7" in capsys.readouterr().err
    assert layer.schedule.penalty.any() and layer.weight == before and layer.log_weight.grad is None
    assert layer.backward == "implicit" and layer.tol is None


@pytest.mark.parametrize("name", ["svm", "reconstruct", "lalm", "ladmm"])
def test_fitting_the_other_layers(name):
    case = CASES[name]
    history = torchpd.fit_schedule(
        case.layer(schedule=Learned(4)), [case.arguments(randn(8, 12))], updates=15
    )
    assert history[-1] < 0.9 * history[0]


def test_fitting_refuses_what_it_cannot_train():
    with pytest.raises(TypeError, match="Learned"):
        torchpd.fit_schedule(torchpd.TVDenoise(0.1), [torch.rand(4, 4)])
    with pytest.raises(ValueError, match="empty"):
        torchpd.fit_schedule(torchpd.TVDenoise(0.1, schedule=Learned(2)), [])


@pytest.mark.parametrize("name", ["tv", "ladmm", "qp"])
def test_unrolled_memory_grows_like_a_square_root(name):
    def saved(iterations, checkpoint=True):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            options = {
                "tol": 0,
                "max_iter": iterations,
                "backend": "torch",
                "checkpoint": checkpoint,
            }
            x = CASES[name](v, backward="unrolled", **options)
        return sum(sizes), torch.autograd.grad(x.square().sum(), v)[0]

    v = randn(40, 12).requires_grad_()
    (plain, expected), (short, found), (long, _) = saved(100, False), saved(100), saved(400)
    close(found, expected, 1e-9)
    assert short < plain / 3 and long < 3.5 * short
