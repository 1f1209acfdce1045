import pytest
import torch

import torch_tot as tot


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    """The compiled core wherever it serves, and then PyTorch operations alone."""
    with tot.backend(request.param):
        yield request.param
