import copy
import functools
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import real_sizes
import stored
import torch
from cases import CASES
from references import close

import torchpd
from torchpd.schedules import Accelerated, Constant, Learned

FIXTURES = Path(__file__).parent / "fixtures"
REAL_SIZES = sorted(FIXTURES.glob("*/real_sizes.pt"))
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
    if name == "lalm" and not v.is_cpu:
        pytest.skip("its steps depend on the dtype there; see tests/devices")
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


@pytest.fixture(
    scope="module",
    params=sorted(path for path in FIXTURES.iterdir() if path.is_dir()),
    ids=lambda path: path.name,
)
def release(request):
    device = torch.get_default_device()
    objects = torch.load(request.param / "objects.pt", weights_only=False, map_location=device)
    return objects | {"folder": request.param}


@pytest.mark.parametrize("name", CASES)
def test_pickled_layers_of_earlier_releases(release, name):
    """The same layer made today must give those outputs too: networks depend on the iterates."""
    today = stored.layers()
    keys = [key for key in release["layers"] if key[0] == name]
    assert len(keys) >= 7
    for key in keys:
        layer, output, gradient = release["layers"][key]
        assert type(layer) is type(today[key]) and repr(layer) == repr(today[key])
        for version in (layer, today[key]):
            found = stored.with_gradient(functools.partial(CASES[name].call, version))
            converged = key[1] == "default"  # by any route, to its tolerance
            # The CPU stored them. A device rounds otherwise, and has no kernel for TV's regions.
            of_x, of_gradient = (
                (1e-9, 1e-6) if output.is_cpu else (1e-6, 2e-3 if name == "tv" else 1e-6)
            )
            close(found[0], output, 1e-3 if converged else of_x)
            close(found[1], gradient, 2e-2 if converged else of_gradient)


def test_pickled_sums_and_models_of_earlier_releases(release):
    if "stated" not in release:
        pytest.skip("this release had neither")
    today = stored.stated()
    for name, (pair, output, gradient) in release["stated"].items():
        for version in (pair, today[name]) if name in today or stored.BUILDS_MODELS else (pair,):
            found = stored.with_gradient(functools.partial(stored.call_stated, *version))
            close(found[0], output, 1e-9 if name.endswith("fixed") else 1e-4)
            close(found[1], gradient, 1e-6 if name.endswith("fixed") else 1e-2)


@pytest.mark.parametrize("name", stored.unrolled())
def test_trained_unrolled_modules_of_earlier_releases(release, name):
    if "unrolled" not in release:
        pytest.skip("this release had none")
    pickled, state_dict, output, gradient = release["unrolled"][name]
    today, arguments = stored.unrolled()[name]
    if not today.tol:  # the stored steps must matter
        untrained = stored.call_unrolled(today, arguments, stored.stored_input())
        assert (untrained - output).abs().max() > 1e-5
    today.load_state_dict(state_dict)
    for module in (pickled, today):
        found = stored.with_gradient(functools.partial(stored.call_unrolled, module, arguments))
        close(found[0], output, 1e-7 if module.tol else 1e-9)
        close(found[1], gradient, 1e-6)


@pytest.mark.filterwarnings("ignore:.*learned steps start from the data")
@pytest.mark.parametrize("path", REAL_SIZES, ids=lambda path: path.parent.name)
@pytest.mark.parametrize(("problem", "mode"), real_sizes.CASES)
def test_iterates_of_earlier_releases_at_real_sizes(problem, mode, path):
    released = torch.load(path, weights_only=True, map_location=torch.get_default_device())
    x, gradient, iterations = real_sizes.results(problem, mode)
    expected_x, expected_gradient, expected_iterations = released[problem, mode]
    is_polished = mode == "frozen with tol" and problem in ("qp", "svm", "model")
    # Here the release itself takes other steps on another processor, and ends 2e-4 away.
    follows_rounding = problem == "blocks, three proxes" and mode.endswith("with tol")
    if is_polished or follows_rounding:
        close(x, expected_x, 1e-3)
    else:
        assert torch.equal(iterations, expected_iterations)
        close(x, expected_x, 1e-8)
    if mode == "frozen with tol":
        return  # that gradient is the one of the limit, which other tests check
    # A fixed number of Krylov steps magnifies rounding, and a model's adjoint is solved in full.
    # On another processor the release itself is 4e-3 off, and today's code 1.3e-2.
    is_loose = problem in ("lalm", "blocks, one prox", "model") and not mode.startswith("learned")
    share = 3e-2 if is_loose else 1e-3 if follows_rounding else 1e-6
    assert (gradient - expected_gradient).norm() <= share * expected_gradient.norm()


def test_pickled_parts_of_earlier_releases(release):
    today = stored.parts()
    for name, (part, output) in release["parts"].items():
        assert type(part) is type(today[name])
        close(stored.output_of(part, stored.stored_input()), output, 1e-12)
    v, parts = stored.stored_input(), {name: pair[0] for name, pair in release["parts"].items()}
    found, expected = (
        torchpd.LALM()(f=some["Quadratic"], g=some["Box"], A=some["Sparse"], b=0 * v[:, :5])
        for some in (parts, today)
    )
    close(found, expected, 1e-12)


@pytest.mark.parametrize("name", CASES)
def test_pickled_solutions_of_earlier_releases(release, name):
    solution = release["solutions"][name]
    assert type(solution) is torchpd.Solution and solution.converged.all()
    warm = CASES[name].solve(stored.stored_input(), warm_start=solution, tol=1e-5)
    assert (warm.iterations == 0).all()
    status, error = release["others"]
    assert status is torchpd.Status.INFEASIBLE and type(error) is torchpd.SolveError


def test_exported_programs_of_earlier_releases(release):
    if torch.__version__ < release["torch"] or torch.get_default_device().type != "cpu":
        pytest.skip(f"exported on a CPU by torch {release['torch']}, which older ones cannot load")
    assert len(release["programs"]) >= 6
    for name, expected in release["programs"].items():
        found = stored.with_gradient(torch.export.load(release["folder"] / f"{name}.pt2").module())
        fixed_steps = name.endswith(("_learned", "_fixed"))
        close(found[0], expected[0], 1e-9 if fixed_steps else 1e-4)
        close(found[1], expected[1], 1e-6 if fixed_steps else 1e-3)


def test_public_classes_pickle_under_their_public_names():
    things = [*stored.layers().values(), *stored.parts().values(), torchpd.Status.SOLVED]
    things.append(CASES["qp"].solve(stored.stored_input()))
    assert not re.search(rb"torchpd[.\w]*\._", pickle.dumps(things))


@pytest.mark.slow(keep_every=3)
def test_old_pickles_open_before_torchpd_is_imported(release):
    code = f"import torch; torch.load(r'{release['folder'] / 'objects.pt'}', weights_only=False)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_options_are_checked_when_set():
    for layer in (torchpd.QP(), torchpd.LALM(), torchpd.TVDenoise(0.1)):
        with pytest.raises(ValueError, match="backward must be one of"):
            layer.backward = "unroll"
        assert layer.backward == "implicit"


@pytest.mark.parametrize("name", ["tv", "qp"])
def test_a_changed_schedule_takes_effect(name):
    changed, v = Constant(beta=0.5), stored.stored_input().requires_grad_()
    before = CASES[name](v, schedule=changed, tol=0, max_iter=3)
    changed.beta = 2.0
    found, expected = (
        CASES[name](v, schedule=s, tol=0, max_iter=3) for s in (changed, Constant(beta=2))
    )
    assert torch.equal(found, expected) and not torch.equal(found, before)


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
