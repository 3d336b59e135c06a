"""`FilterBank` against `F.conv`, and convolution modules in the place of an operator."""

import pickle

import numpy as np
import pytest
import skimage.data
import torch
from differential.filters import MODES, correlated, matrix_of
from references import seeded
from torch import nn
from versions import traces_terms

import torchpd
from torchpd._sums.metric import GramBounds
from torchpd.operators import FilterBank, FiniteDifference, Function, Identity
from torchpd.operators._composite import as_operator
from torchpd.terms import L1, SquaredDistance

WEIGHTS = [(3, 1, 4), (1, 6, 3, 2), (2, 3, 1, 3), (2, 2, 2, 3, 2), (1, 1, 1)]


def randn(*shape):
    return seeded(0, shape)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", WEIGHTS)
def test_it_is_torchs_convolution(size, boundary):
    weight, shape = randn(*size).requires_grad_(), (size[1], *(5, 4, 3)[: len(size) - 2])
    bank, x = FilterBank(weight, boundary), randn(2, 3, *shape).requires_grad_()
    found, expected = bank(x), correlated(x.flatten(0, 1), weight, boundary).unflatten(0, (2, 3))
    torch.testing.assert_close(found, expected)
    y = randn(*found.shape)
    by_weight, by_x = torch.autograd.grad(expected, (weight, x), y)
    torch.testing.assert_close(torch.autograd.grad(found, weight, y)[0], by_weight)
    torch.testing.assert_close(bank.adjoint(y), by_x)
    torch.testing.assert_close(bank((1 + 2j) * x[0, 0]), (1 + 2j) * found[0, 0])
    torch.testing.assert_close(bank.adjoint(2j * y), 2j * by_x)
    assert bank(x[:0]).shape == found[:0].shape and bank.adjoint(y[:0]).shape == x[:0].shape
    exact = np.linalg.norm(matrix_of(weight.detach(), shape, boundary), 2)
    assert (exact <= bank.norm(x)).all() and (bank.norm(x) <= 1.15 * exact).all()


def test_integers_and_a_kernel_that_wraps_around():
    x, weight = torch.tensor([[[[1, 2]]]]), randn(2, 1, 3, 3).float()
    torch.testing.assert_close(FilterBank(weight)(x), correlated(x.float(), weight, "periodic"))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"\(out, in, \*kernel\)"):
        FilterBank(torch.ones(3, 3))
    with pytest.raises(ValueError, match="boundary"):
        FilterBank(torch.ones(1, 1, 3), "valid")
    for shape in [(8, 8), (4, 8, 8)]:
        with pytest.raises(ValueError, match="channels"):
            FilterBank(torch.ones(2, 1, 3, 3))(torch.ones(shape))
    with pytest.raises(ValueError, match="bias=False"):
        L1() @ nn.Conv2d(1, 2, 3, padding=1)


@pytest.mark.parametrize("channels", [(8, 1), (8, 3), (1, 12), (3, 7)])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_x_update_is_exact(channels, transposed):
    weight, x = randn(*channels, 3, 3), randn(2, channels[1], 6, 5)
    bank = FilterBank(weight.transpose(0, 1)).T if transposed else FilterBank(weight)
    operators = [0.5 * bank, Identity(), FiniteDifference()]
    weights = torch.tensor([[1.0, 4], [2, 0.1], [1, 3]]).double()
    pairs = zip(weights, operators, strict=True)
    image = sum(w.view(2, 1, 1, 1) * A.adjoint(A(x)) for w, A in pairs)
    torch.testing.assert_close(
        GramBounds(operators, 0 * x, 1, True).inverse(list(weights))(image), x
    )


class Doubled(nn.Conv2d):
    def forward(self, x):
        return 2 * super().forward(x)


def hooked():
    conv = nn.Conv2d(2, 2, 3, padding=1, bias=False)
    conv.register_forward_hook(lambda module, inputs, output: -output)
    return conv


def with_zero_bias():
    conv = nn.Conv1d(2, 2, 3, padding=1)
    nn.init.zeros_(conv.bias)
    return conv


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: nn.Conv1d(2, 3, 4, padding="same", bias=False), FilterBank),
        (lambda: nn.Conv1d(2, 3, 2, 1, "same", 1, 1, False, "circular"), FilterBank),
        (lambda: nn.Conv3d(2, 3, (3, 1, 3), 1, (1, 0, 1), 1, 1, False, "reflect"), FilterBank),
        (lambda: nn.Conv2d(2, 2, 3, padding=1, dilation=2, bias=False), Function),
        (lambda: nn.Conv2d(4, 6, 3, padding=1, groups=2, bias=False), Function),
        (lambda: nn.Conv3d(1, 2, 1, padding="valid", bias=False), Function),
        (lambda: nn.Conv2d(2, 2, 3, 2, 1, bias=False), Function),
        (lambda: nn.Conv2d(2, 2, 3, bias=False), Function),
        (lambda: nn.Conv2d(2, 2, 3, 1, 1, bias=False, padding_mode="replicate"), Function),
        (lambda: Doubled(2, 2, 3, padding=1, bias=False), Function),
        (hooked, Function),
        (with_zero_bias, Function),
    ],
)
def test_a_module_keeps_its_meaning(make, kind):
    conv = make().double()
    A, x = as_operator("A", conv), randn(2, conv.in_channels, *[6] * len(conv.kernel_size))
    assert isinstance(A, kind)
    assert A.input_ndim == A.output_ndim == (None if type(conv) is Doubled else x.ndim - 1)
    torch.testing.assert_close(A(x), conv(x))


class Denoiser(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.conv = nn.Conv2d(1, 2, 3, padding=1, padding_mode="circular", bias=False)
        self.layer = torchpd.Minimize()

    def forward(self, noisy):
        return self.layer(SquaredDistance(noisy) + 0.05 * L1() @ self.conv)


def test_a_stored_objective_follows_its_module():
    net, noisy = Denoiser(), randn(2, 1, 5, 5).float()
    stored = L1(0.05) @ net.conv

    def require_same(noisy):
        plain = L1(0.05) @ FilterBank(net.conv.weight)
        found, expected = (net.layer(SquaredDistance(noisy) + part) for part in (stored, plain))
        torch.testing.assert_close(found, expected)
        leaves = list(net.parameters())
        torch.testing.assert_close(
            *(torch.autograd.grad(x.square().sum(), leaves) for x in (found, expected))
        )

    require_same(noisy)
    assert repr(pickle.loads(pickle.dumps(stored))) == repr(stored)
    net.conv.weight = nn.Parameter(2 * net.conv.weight.detach())
    require_same(noisy)
    nn.utils.parametrizations.weight_norm(net.conv)
    assert isinstance(as_operator("A", net.conv), FilterBank)
    net.double()
    require_same(noisy.double())


@traces_terms
def test_a_module_compiles_exports_and_transforms():
    net, noisy = Denoiser(), randn(2, 1, 5, 5).float()
    x = net(noisy)
    (expected,) = torch.autograd.grad(x.square().sum(), net.conv.weight)
    compiled = torch.compile(net, fullgraph=True, backend="eager")(noisy)
    found = torch.autograd.grad(compiled.square().sum(), net.conv.weight)[0]
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(torch.export.export(net, (noisy,)).module()(noisy), x)

    def loss(weight):
        return torch.func.functional_call(net, {"conv.weight": weight}, noisy).square().sum()

    found = torch.func.grad(loss)(net.conv.weight.detach())
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_every_layer_agrees():
    net, noisy = Denoiser(), randn(2, 1, 6, 6).float()
    objective = SquaredDistance(noisy) + L1(0.05) @ net.conv
    assert "interior-point" in net.layer.explain(objective)
    x = net(noisy)
    blocks = torchpd.LADMM()(f=L1(0.05), g=SquaredDistance(noisy), B=-1, C=net.conv)[1]
    steps = torchpd.Unrolled(net.layer, 100)(objective)
    for found in blocks, steps, torchpd.Minimize(backend="torch")(objective):
        torch.testing.assert_close(found, x, atol=3e-3, rtol=0)
    assert torch.autograd.grad(steps.square().sum(), net.conv.weight)[0].any()


def test_contested_kinks_leave_the_gradient_by_the_data_right():
    photo = torch.tensor(skimage.data.camera()[100:164:4, 200:264:4] / 255).float()[None, None]
    torch.manual_seed(6)
    conv = nn.Conv2d(1, 8, 3, padding=1, padding_mode="circular", bias=False)
    weight = 0.01 * torch.randn(8, 1, 3, 3)
    conv.weight.data = weight - weight.mean((2, 3), True)
    noisy = (photo + 0.1 * torch.randn_like(photo)).requires_grad_()

    def gradient():
        x = torchpd.Minimize()(SquaredDistance(noisy) + L1() @ conv)
        return torch.autograd.grad((x - photo).square().sum(), noisy)[0]

    with pytest.warns(torchpd.ConvergenceWarning, match="entries on kinks"):
        found = gradient()
    conv.requires_grad_(False)
    torch.testing.assert_close(found, gradient(), atol=1e-3, rtol=0)
