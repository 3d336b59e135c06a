import pytest
import torch


@pytest.fixture
def accelerator(request):
    """The device of `--device`. The default device stays the CPU, as for most users."""
    device = torch.device(request.config.getoption("--device"))
    if device.type == "cpu":
        pytest.skip("needs --device")
    with torch.device("cpu"):
        yield device
