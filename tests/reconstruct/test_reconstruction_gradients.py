"""Default options in float32, against differences of Clarabel's solutions."""

import pytest
import torch
from inverse_problems import MODALITIES, Stated, modality, photo
from references import close, rand

from examples.scanners import fourier_samples
from torchpd import ConvergenceWarning, TVReconstruct
from torchpd.operators import Convolution, Function


def assert_matches_clarabel(inputs, stated, seen=1.0, **variant):
    """`stated` maps the inputs to the measurement, the operator, the weight and the data weight."""
    narrow = [t.to(torch.complex64 if t.is_complex() else torch.float32) for t in inputs]
    inputs = [rounded.to(wide.dtype) for rounded, wide in zip(narrow, inputs, strict=True)]
    *arguments, data_weight = stated(*(leaf.requires_grad_() for leaf in narrow))
    x = TVReconstruct(1.0, **variant)(*arguments, data_weight=data_weight)
    assert Stated(x, *stated(*inputs), **variant).excess(x.detach()) <= 1e-4
    pull = (seen * (x.detach() - photo(x.shape[-1]))).to(x.dtype)
    curved = variant.get("isotropic") or x.is_complex() or variant.get("loss") == "poisson"
    for index, grad in enumerate(torch.autograd.grad(x, narrow, pull)):
        value, grad = inputs[index], grad.to(inputs[index].dtype)
        # Along the gradient its size is tested, and along noise its direction.
        direction = grad.sgn() + torch.randn_like(value) / 2 * bool(value.ndim)
        step = 1e-4 if curved else 2e-6
        move = step * value.abs() * direction
        ends = [[*inputs[:index], value + s * move, *inputs[index + 1 :]] for s in (1, -1)]
        ahead, behind = (Stated(x, *stated(*end), **variant).solution() for end in ends)
        expected = (pull.conj() * (ahead - behind)).real.sum() / (2 * step)
        close((grad.conj() * move).real.sum() / step, expected, 1e-4, rtol=0.05)


def assert_modality_matches(name, size, rows, isotropic):
    parameters, operator, weight = modality(name, size, rows)
    measured = operator(parameters)(photo(size))
    inputs = measured + 0.02 * torch.randn_like(measured), parameters, torch.tensor(weight).double()
    seen = parameters if name == "inpainting" and not isotropic else 1.0  # the rest is not unique
    assert_matches_clarabel(
        inputs, lambda y, k, w: (y, operator(k), w, None), seen, isotropic=isotropic
    )


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("name", MODALITIES)
@pytest.mark.slow(keep_every=5)
def test_each_modality(name, isotropic):
    assert_modality_matches(name, 10, 5 if name == "CT" else None, isotropic)


@pytest.mark.parametrize(("name", "size", "rows"), [("compressed sensing", 14, 40), ("CT", 20, 12)])
def test_large_null_spaces(name, size, rows):
    assert_modality_matches(name, size, rows, isotropic=False)


def real_fourier_samples(mask):
    K = fourier_samples(mask)
    return Function(K, lambda y: K.adjoint(y).real)


@pytest.mark.parametrize(
    ("loss", "image", "isotropic"),
    [
        ("squares", "blurred", True),
        ("l1", "blurred", False),
        ("poisson", "blurred", False),
        ("poisson", "blurred", True),
        ("l1", "real", False),
        ("squares", "complex", False),
    ],
)
@pytest.mark.slow(keep_every=4)
def test_the_features_combine(loss, image, isotropic):
    size, variant = 7, {"loss": loss, "isotropic": isotropic, "boundary": "neumann"}
    variant |= {} if image == "complex" else {"lower": 0.1, "upper": 0.5}
    if image == "blurred":
        parameters = torch.tensor([[0.1, 0.2, 0.05], [0.03, 0.6, 0.1]]).double()
        parameters *= 20 if loss == "poisson" else 1

        def operator(kernel):
            return Convolution(kernel, boundary="reflect")
    else:
        parameters = modality("MRI", size)[0]
        operator = fourier_samples if image == "complex" else real_fourier_samples
    clean = operator(parameters)(photo(size))
    if loss == "poisson":  # whole numbers tie, and a tie is a kink
        measured = torch.poisson(clean) * (1 + rand(*clean.shape) / 20)
    else:
        measured = clean + 0.05 * torch.randn_like(clean)
    weights = {"squares": 0.02, "l1": 0.5, "poisson": 1.2}[loss] * (0.5 + rand(2, 1, 1, size, size))
    data_weight = (0.5 + rand(size, size)) * (rand(size, size) < 0.9)
    inputs = measured, parameters, weights, data_weight
    assert_matches_clarabel(inputs, lambda y, k, w, d: (y, operator(k), tuple(w), d), **variant)


def test_a_problem_that_ends_before_its_neighbour_needs_float64():
    blur, image = Convolution(torch.ones(2, 2) / 4), photo(10).float()

    def gradient(measured):
        x = TVReconstruct(0.01, isotropic=True)(measured.requires_grad_(), blur)
        return torch.autograd.grad(x[0].square().sum(), measured)[0][0]

    together = gradient(torch.cat([image, 30 + image.flip(-1)]))
    close(together, gradient(image.clone()), 0.02 * together.abs().max().item())


def test_a_backward_pass_that_is_cut_short_says_so():
    parameters, operator, weight = modality("compressed sensing", 10)
    measured = operator(parameters)(photo(10)).requires_grad_()
    x = TVReconstruct(weight, backward_max_iter=20)(measured, operator(parameters))
    with pytest.warns(ConvergenceWarning, match="backward_max_iter"):
        x.square().sum().backward()
