"""`Wavelet` against PyWavelets."""

import pickle
import sys

import pytest
import pywt
import torch
from versions import TRACES_TERMS

import torchpd
from torchpd.operators import Wavelet
from torchpd.terms import L1, SquaredDistance


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym5", "coif3"])
@pytest.mark.parametrize(
    ("shape", "levels"), [((2,), 1), ((600,), 3), ((8, 24), 3), ((4, 8, 12), 2)]
)
def test_it_is_that_of_pywavelets(name, shape, levels):
    x, axes = torch.randn(2, 1, *shape, dtype=torch.float64), range(-len(shape), 0)
    W = Wavelet(name, levels=levels, ndim=len(shape))
    parts = pywt.wavedecn(x.numpy(force=True), name, "periodization", levels, axes)
    expected = torch.tensor(pywt.coeffs_to_array(parts, axes=axes)[0])
    torch.testing.assert_close(W(x), expected)
    torch.testing.assert_close(W.adjoint(expected), x)
    torch.testing.assert_close(W((1 + 2j) * x), (1 + 2j) * expected)
    torch.testing.assert_close(W.adjoint(2j * expected), 2j * x)
    torch.testing.assert_close(W(x.long()), W(x.long().float()))
    torch.testing.assert_close(torch.autograd.grad(W(x.requires_grad_()), x, expected)[0], x)
    assert W(x[:0]).shape == W.adjoint(x[:0]).shape == x[:0].shape and W.norm(x) == 1


def test_bad_input_is_named(monkeypatch):
    for name in ["bior2.2", "dmey", "morl", "db", 4]:
        with pytest.raises(ValueError, match="orthogonal wavelet"):
            Wavelet(name)
    for shape in [(8, 12), (8,)]:
        with pytest.raises(ValueError, match="divisible by"):
            Wavelet()(torch.ones(shape))
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match="pip install PyWavelets"):
        Wavelet()


class Shrinker(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, noisy):
        return self.layer(SquaredDistance(noisy) + 0.3 * L1() @ Wavelet("db2", levels=2))


@pytest.mark.parametrize("size", [8, 32])
def test_denoising_is_shrinking(size):
    noisy, net = torch.randn(2, size, size, requires_grad=True), Shrinker(torchpd.Minimize())
    W = pickle.loads(pickle.dumps(Wavelet("db2", levels=2)))
    expected = W.adjoint(torch.nn.functional.softshrink(W(noisy), 0.3))
    nets = [net, Shrinker(torchpd.Unrolled(net.layer, 60))]
    if size == 8 and TRACES_TERMS:
        nets.append(torch.compile(net, fullgraph=True, backend="eager"))
        nets.append(torch.export.export(net, (noisy,)).module())
    for each in nets:
        torch.testing.assert_close(each(noisy), expected, atol=3e-3, rtol=0)
