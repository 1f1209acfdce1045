import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram, marginal, outer


@pytest.mark.parametrize("sizes", [(6, 4), (3, 5, 4), (3, 3, 4, 3, 3)])
@pytest.mark.parametrize("mass", [1e-150, 1, 40, 1e150])
def test_lemma_3_6_exact_marginals_for_at_most_twice_the_error(sizes, mass):
    for noise in 1e-9, 1e-3, 0.3, 5:
        marginals = [mass * histogram(n, empty=[1] if axis else []) for axis, n in enumerate(sizes)]
        product = mass * outer([p / mass for p in marginals])
        plan = (product + noise * product.max() * torch.randn(sizes, dtype=torch.float64)).clamp(min=0)
        rounded = tot.round_plan(plan, marginals)
        assert rounded.min() >= 0
        for axis, target in enumerate(marginals):
            torch.testing.assert_close(marginal(rounded, axis), target, rtol=1e-13, atol=0)
        error = sum((marginal(plan, axis) - target).abs().sum() for axis, target in enumerate(marginals))
        assert (rounded - plan).abs().sum() <= 2 * error


def test_lemma_3_5_an_underfull_plan_gains_one_outer_product():
    marginals = [histogram(n) for n in (3, 4, 5)]
    plan = outer(marginals) * torch.rand(3, 4, 5)
    deficits = [p - marginal(plan, axis) for axis, p in enumerate(marginals)]
    torch.testing.assert_close(tot.round_plan(plan, marginals), plan + outer(deficits) / (1 - plan.sum()) ** 2)


def test_a_feasible_plan_keeps_its_zeros_and_a_finite_gradient():
    plan = (torch.rand(4, 5, 3, dtype=torch.float64) * (torch.rand(4, 5, 3) < 0.5)).requires_grad_()
    rounded = tot.round_plan(plan, [marginal(plan.detach(), axis) for axis in range(3)])
    torch.testing.assert_close(rounded, plan, rtol=1e-14, atol=0)
    assert torch.autograd.grad(rounded, plan, torch.rand_like(plan))[0].abs().max() < 10


def test_nothing_becomes_the_product_and_none_takes_the_mass_of_the_others():
    assert tot.round_plan(torch.zeros(2, 2), [None, [6, 2]]).tolist() == [[3, 1], [3, 1]]


def test_nearly_equal_masses_meet_at_their_mean():
    rounded = tot.round_plan(torch.rand(2, 2).double(), [[0.5, 0.5], [0.5, 0.5004]])
    assert float(rounded.sum()) == pytest.approx(1.0002, abs=1e-14)


def test_gradients():
    def function(plan, first, second):
        return tot.round_plan(plan, [first, second * first.sum() / second.sum(), None])

    inputs = [t.requires_grad_() for t in (torch.rand(3, 2, 3).double() / 9, histogram(3), histogram(2))]
    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs)
