import collections
import os
from pathlib import Path

import hypothesis
import pytest
import torch
from versions import BUILDS_MODELS

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default device of every test")
    parser.addoption("--all", action="store_true", help="also the tests that are marked slow")
    parser.addoption("--data", type=os.path.expanduser, help="the folder of public data sets")


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # parallel workers share the cores
        torch.set_num_threads(1)
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))
    if (folder := config.getoption("--data")) and not Path(folder).is_dir():
        raise pytest.UsageError(f"--data names no folder: {folder}")


def _is_kept(index, keep_every=None):
    return keep_every is not None and index % keep_every == 0


@pytest.hookimpl(tryfirst=True)  # before -k takes variants out of the count
def pytest_collection_modifyitems(config, items):
    """Skips slow tests. Under `slow(keep_every=n)`, every nth variant still runs."""
    if config.getoption("--device") != "cpu":
        for item in filter(lambda item: item.get_closest_marker("cpu_only"), items):
            item.add_marker(pytest.mark.skip(reason="about the CPU's own routes"))
    seen = collections.Counter()
    for item in [] if config.getoption("--all") else items:
        if mark := item.get_closest_marker("slow"):
            if not _is_kept(seen[item.function], *mark.args, **mark.kwargs):
                item.add_marker(pytest.mark.skip(reason="slow; pass --all"))
            seen[item.function] += 1


def _skipping_without_cvxpy_layer():
    """Skips what builds a `CvxpyLayer` on Python 3.10, for which CVXPY is too old."""
    try:
        return (yield)
    except ImportError as error:
        if not BUILDS_MODELS and "CvxpyLayer needs CVXPY" in str(error):
            pytest.skip(str(error))
        raise


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from _skipping_without_cvxpy_layer())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from _skipping_without_cvxpy_layer())


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def data(request):
    beside_the_project = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(request.config.getoption("--data") or beside_the_project)
    if not folder.is_dir():
        pytest.skip(f"the public data sets are not in {folder}; pass --data")
    return folder


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
