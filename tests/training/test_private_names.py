"""PyTorch may drop any of its private names without breaking training."""

import subprocess
import sys

from tests.manual import ROOT

PROGRAM = """
import torch
from unittest import mock

# PyTorch itself still needs them, so they are missing only while the library looks them up.
with mock.patch.object(torch._C, "_functorch"), mock.patch.object(torch._C, "_are_functorch_transforms_active"):
    del torch._C._functorch, torch._C._are_functorch_transforms_active
    import torch_tot as tot

def value(cost):
    return tot.set_distance([[1.0, 0]], [[0.25, 0.75]], cost, eps=1.0, debias=False, method="sinkhorn")

cost, plan = torch.rand(2, 2, requires_grad=True), torch.tensor([[0.25, 0.75], [0, 0]])
torch.testing.assert_close(torch.autograd.grad(value(cost), cost)[0], plan)
torch.testing.assert_close(torch.func.vmap(torch.func.grad(value))(torch.rand(3, 2, 2)), plan.expand(3, 2, 2))
"""


def test_gradients_and_transforms_work_without_them():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
