"""A debiased distance where training ends, and the matrices that debiasing cannot serve."""

import warnings

import pytest
import torch
from torch import nn

import torch_tot as tot
from tests import oracle
from tests.known import close, gradients, leaf


@pytest.mark.parametrize("shift", [1e-2, 5e-4, 2e-5])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}, {"max_iter": 2000}], ids=str)
def test_a_shifted_cloud_is_as_far_as_its_shift(backend, shift, options):
    x, direction = torch.randn(100, 3), torch.tensor([0.6, 0.0, 0.8])
    length = leaf(torch.tensor(shift))
    found = tot.distance(None, None, tot.Points(x, x + length * direction), eps=0.1, root=2, **options)
    assert found.item() == pytest.approx(shift, rel=0.02)
    assert gradients(found, length)[0].item() == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"rho": 2.0}, {"combine": "max"}, {"unmatched": 5.0}], ids=str)
def test_near_copies_keep_their_leading_digits_beside_ordinary_pairs(backend, options):
    Q = oracle.histogram(9, 3, 2, dtype=torch.float32)
    P = (Q.log() + torch.tensor([1.0, 1e-2, 1e-3])[:, None, None] * torch.randn_like(Q)).softmax(-1).flip(1)
    results = []
    for dtype, tol in ((torch.float32, None), (torch.float64, 1e-13)):
        own = leaf(P.to(dtype))
        found = tot.set_distance(own, Q.to(dtype), tot.Grid((3, 3)), eps=0.5, tol=tol, **options)
        results.append((found.double(), gradients(found.sum(), own)[0].double().flatten(1)))
    (found, slopes), (expected, true_slopes) = results
    close(found / expected, torch.ones(3), 0.02)
    assert ((slopes - true_slopes).norm(dim=1) < 0.03 * true_slopes.norm(dim=1)).all()


def test_a_matrix_between_different_things_draws_a_warning():
    a, b = nn.functional.normalize(torch.randn(2, 32, 8), dim=-1)
    uniform = torch.full((32,), 1 / 32)
    with pytest.warns(UserWarning, match=r"same bins.*tot\.Points\(x, y\), or debias=False"):
        tot.WassersteinLoss(eps=0.05)(uniform, uniform, cost=1 - a @ b.T)
    one_way, learned = torch.rand(32, 32).fill_diagonal_(0), tot.WassersteinLoss(nn.Parameter(1 - a @ b.T), eps=0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for cost in (one_way, one_way + 3, 1 - a @ a.T, one_way + one_way.T + torch.rand(32).diag()):
            tot.distance(uniform, uniform, cost, eps=0.05)
        learned(uniform, uniform)
        torch.func.functional_call(learned, {"cost": 1 - a @ b.T}, (uniform, uniform))
        assert tot.distance(uniform, uniform, 1 - a @ b.T, eps=0.05, debias=False) > 0
        assert tot.distance(None, None, tot.Points(a, b), eps=0.05) > 0
