"""Every public function gives on the device what it gives on the CPU in float64, forward and backward."""

import functools

import pytest
import torch

import torch_tot as tot
from tests.devices.calls import CALLS, Draw
from torch_tot._base.tensors import working_dtype

# As shares of each result's largest entry, or of 1. They follow the default `tol` of each dtype.
TOLERANCE = {torch.float64: 1e-6, torch.float32: 1e-3}
PAST_FLOAT32 = {"a large eps", "a large rho", "a distance at a large eps", "a tiny eps"}
PAST_FLOAT32 |= {"a value at a tiny learned eps", "a barycentre at a tiny eps"}


def outputs_and_gradients(name, device, dtype):
    draw = Draw(device, dtype)
    outputs = CALLS[name](draw)
    terms = [(output * draw.fixed(draw.uniform(*output.shape))).sum() for output in outputs if output.requires_grad]
    return [*outputs, *(torch.autograd.grad(sum(terms), draw.leaves) if terms else ())]


@functools.cache
def expected(name):
    with tot.backend("torch"):
        return outputs_and_gradients(name, "cpu", torch.float64)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_agrees_with_the_cpu(name, device, dtype, backend):
    """These problems are small, so under "auto" those that the core serves visit the host."""
    if backend == "torch" and name in PAST_FLOAT32 and working_dtype(device) == torch.float32:
        with pytest.warns(tot.ConvergenceWarning, match="This device has no float64"):
            outputs_and_gradients(name, device, dtype)
        return
    results = outputs_and_gradients(name, device, dtype)
    for found, wanted in zip(results, expected(name), strict=True):
        assert found.device == device and found.dtype == (dtype if wanted.is_floating_point() else wanted.dtype)
        size = max([1, *wanted.detach().double().abs().flatten().tolist()])
        torch.testing.assert_close(found.cpu().to(wanted.dtype), wanted, rtol=0, atol=TOLERANCE[dtype] * size)
