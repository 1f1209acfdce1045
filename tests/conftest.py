import pytest
import torch

import torch_tot as tot
from tests.routes import route  # noqa: F401

# These need a process of their own, which test_on_a_device.py gives them. To run them by hand, name the folder.
collect_ignore = ["devices"]


def pytest_addoption(parser):
    parser.addoption("--device", help="where tests/devices runs, such as cuda or mps (default: a stand-in)")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("last") is not None)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    """The compiled core wherever it serves, and then PyTorch operations alone."""
    with tot.backend(request.param):
        yield request.param
