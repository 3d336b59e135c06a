import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from cases import CASES
from references import close

import torchpd
from torchpd.schedules import Accelerated, Learned

FIXTURES = Path(__file__).parent / "fixtures"
LEARNED = {"tol": 0, "backward": "unrolled"}
LAYERS = {
    "tv": lambda: torchpd.TVDenoise(
        torch.full((1, 3, 4), 0.2), learn_weight=True, schedule=Learned(4), **LEARNED
    ),
    "tv_isotropic": lambda: torchpd.TVDenoise(
        torch.full((1, 1, 4), 0.2), isotropic=True, schedule=Learned(4), **LEARNED
    ),
    "qp": lambda: torchpd.QP(schedule=Learned(4), **LEARNED),
    "svm": lambda: torchpd.ElasticNetSVM(
        0.05, 0.2, learn_l1=True, learn_l2=True, schedule=Learned(4), **LEARNED
    ),
    "reconstruct": lambda: torchpd.TVReconstruct(
        0.1, learn_weight=True, schedule=Learned(4), **LEARNED
    ),
    "lalm": lambda: torchpd.LALM(schedule=Learned(4), **LEARNED),
    "ladmm": lambda: torchpd.LADMM(schedule=Learned(4), **LEARNED),
}


def through_a_file(layer, name):
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    fresh = LAYERS[name]()
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize("name", LAYERS)
def test_copies_before_and_after_training(name):
    layer, case, v = LAYERS[name](), CASES[name], torch.randn(2, 12)
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(2):
        x = case.call(layer, v)
        x.square().sum().backward()
        for clone in (
            copy.deepcopy(layer),
            pickle.loads(pickle.dumps(layer)),
            through_a_file(layer, name),
        ):
            close(case.call(clone, v), x, 0)
            assert repr(clone) == repr(layer)
        close(case.call(copy.deepcopy(layer).double(), v.double()), x, 1e-3)
        optimizer.step()
        assert not torch.equal(case.call(layer, v), x)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pt")), ids=lambda path: path.stem)
@pytest.mark.parametrize("name", LAYERS)
def test_state_dicts_of_earlier_releases(name, path):
    """Never regenerate a fixture: a learned schedule must keep giving the same iterates."""
    stored = torch.load(path, weights_only=True, map_location=torch.get_default_device())[name]
    layer = LAYERS[name]()
    layer.load_state_dict(stored["state_dict"])
    close(CASES[name].call(layer, stored["input"]), stored["output"], 1e-6)


def test_repr_and_attributes():
    layer = torchpd.TVDenoise(0.25, isotropic=True, tol=1e-3, schedule=Accelerated(gamma=0.01))
    assert (
        repr(layer) == "TVDenoise(weight=0.25, isotropic=True, tol=0.001, "
        "schedule=Accelerated(gamma=0.01, restart='auto'))"
    )
    assert "steps=4" in repr(LAYERS["qp"]()) and "shape (1, 3, 4)" in repr(
        LAYERS["tv"]().to("meta")
    )
    layer.tol, layer.max_iter = 0, 3
    assert layer.solve(torch.rand(4, 4)).iterations == 3


def test_a_parameter_as_the_weight_is_trained_directly():
    weight = torch.nn.Parameter(torch.tensor(0.1))
    layer = torchpd.TVDenoise(weight)
    layer(torch.rand(5, 5)).square().sum().backward()
    assert list(layer.parameters()) == [weight] and weight.grad < 0
