import pytest
import torch

from torch_tot._base import logspace


@pytest.mark.parametrize(
    ("spread", "rows"), [(1.0, 5), (1000.0, 5), (1000.0, 5500)], ids=["by matrix product", "term by term", "in chunks"]
)
def test_log_matmul(spread, rows):
    left = (spread * torch.randn(2, rows, 6, dtype=torch.float64)).requires_grad_()
    right = (spread * torch.randn(1, 6, 4, dtype=torch.float64)).requires_grad_()
    found = logspace.log_matmul(logspace.LogMatrix(left, -1), logspace.LogMatrix(right, -2))
    expected = (left[..., None] + right[:, None]).logsumexp(-2)
    torch.testing.assert_close(found, expected, atol=1e-11, rtol=0)
    upstream = torch.randn_like(found)
    gradients = [torch.autograd.grad(output, (left, right), upstream) for output in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-11, rtol=0)


def test_log_cumsum_has_two_derivatives():
    logs = torch.randn(2, 7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(logspace.log_cumsum, logs)
    assert torch.autograd.gradgradcheck(logspace.log_cumsum, logs)
