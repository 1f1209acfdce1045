import pytest
import torch

from experiments.benchmarks import stand_in
from torch_tot._base.tensors import working_dtype


@pytest.fixture(scope="session", autouse=True)
def device(request):
    """The device that `--device` names, or the stand-in."""
    name = request.config.getoption("--device")
    return stand_in.device() if name is None else torch.empty(0, device=name).device


@pytest.fixture
def on_the_stand_in(device):
    """The stand-in, which alone can count."""
    if device.type != stand_in.NAME:
        pytest.skip("only the stand-in counts")
    return device


@pytest.fixture(params=["float64", "float32", "float32 alone"])
def dtype(request, device):
    """Each precision that the device has. The stand-in also does without float64, as Apple's MPS must."""
    if request.param == "float32 alone" and device.type == stand_in.NAME:
        with stand_in.without_float64():
            yield torch.float32
    elif (request.param == "float32 alone") == (working_dtype(device) == torch.float32):
        yield torch.float64 if request.param == "float64" else torch.float32
    else:
        pytest.skip(f"{device} does not compute in {request.param}")
