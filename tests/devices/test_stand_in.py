"""The stand-in is as strict as the devices that it stands for, and counts what it says."""

import pytest
import torch

from experiments.benchmarks import stand_in

pytestmark = pytest.mark.usefixtures("on_the_stand_in")


def test_devices_mix_only_as_cuda_allows(device):
    here, host = torch.ones(3, device=device), torch.ones(3)
    assert (here + host[0])[host.long()].tolist() == [2, 2, 2]
    for mix in (lambda: here + host, lambda: torch.cat([here, host]), lambda: host[here.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mix()
    with pytest.raises(TypeError, match="to numpy"):
        here.numpy()


def test_it_can_refuse_float64(device):
    with stand_in.without_float64(), pytest.raises(TypeError, match="no float64"):
        torch.ones(3, device=device).double()


def test_it_counts(device):
    single, double, host = torch.ones(6).to(device), torch.ones(2).to(device, torch.float64), torch.ones(2)
    with stand_in.counting() as counts:
        single.view(2, 3).mT.exp().tolist()
        double.sum().item()
        host.to(device)
    assert counts == stand_in.Counts(launches=2, waits=2, uploads=1, float64_entries=2, entries=8)
