from pathlib import Path

import hypothesis
import pytest
import torch

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default device of every test")
    data = Path(__file__).parents[2] / "shared" / "data"
    parser.addoption("--data", default=data, type=Path, help="the folder of public data sets")


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # parallel workers share the cores
        torch.set_num_threads(1)
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def data(request):
    folder = request.config.getoption("--data")
    if not folder.is_dir():
        pytest.skip(f"the public data sets are not in {folder}; pass --data")
    return folder


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
