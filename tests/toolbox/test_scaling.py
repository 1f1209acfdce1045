import math

import numpy as np
import pytest
import torch

import torch_tot as tot
from tests.oracle import histogram, marginal, marginal_error, outer

TRIANGLE = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float64)


def planted(sizes, density, decades=0):
    """A tensor, and the marginals of another with the same zeros, whose bins span `decades` in weight."""
    pattern = torch.rand(sizes) < density
    levels = outer([10 ** (-decades * torch.rand(n).double() * (torch.arange(n) % 2)) for n in sizes], torch.minimum)
    plan = pattern * levels * (0.2 + torch.rand(sizes).double())
    return pattern * (0.2 + torch.rand(sizes).double()), [marginal(plan, axis) for axis in range(len(sizes))]


def with_a_face(sizes, decades):
    """A scalable pattern on which `⊕labels` is 0, its marginals, and the tuples that those marginals force to 0."""
    level = outer([torch.arange(n) % 3 - 1 for n in sizes], torch.add)
    weights = outer([10 ** (-decades * torch.rand(n).double() * (torch.arange(n) > 2)) for n in sizes], torch.minimum)
    plan = (level == 0) * weights * (0.2 + torch.rand(sizes).double())
    return level == 0, [marginal(plan, axis) for axis in range(len(sizes))], level > 0


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "greedy", "newton"])
@pytest.mark.parametrize("density", [1, 0.6])
def test_scaled_tensor_has_the_marginals_and_the_form(method, density):
    tensor, marginals = planted((4, 3, 5), density)
    found = tot.scale_tensor(tensor, marginals, method=method)
    assert found.converged
    assert marginal_error(found.tensor / marginals[0].sum(), marginals) <= 1e-9
    torch.testing.assert_close(found.tensor, tensor * outer(found.log_factors, torch.add).exp(), rtol=1e-12, atol=0)
    means = torch.stack([x @ p for x, p in zip(found.log_factors, marginals)])
    torch.testing.assert_close(means, means.mean().expand(3))


@pytest.mark.parametrize(("size", "mass"), [(1e-200, 1), (1e200, 1e-50), (1, 1e100)])
def test_theorem_2_2_the_scaling_is_unique_at_any_magnitude(size, mass):
    tensor, _ = planted((4, 3, 5), 0.7)
    disguised = size * tensor * outer([(5 * torch.randn(n).double()).exp() for n in tensor.shape])
    found = tot.scale_tensor(disguised, [mass * marginal(tensor, axis) for axis in range(3)], tol=1e-11)
    torch.testing.assert_close(found.tensor, mass * tensor, rtol=1e-8, atol=0)
    torch.testing.assert_close(found.tensor, disguised * outer(found.log_factors, torch.add).exp(), rtol=1e-11, atol=0)


def test_empty_bins_are_left_out():
    tensor = torch.tensor([[1.0, 2, 5], [0, 0, 0], [3, 4, 0]], requires_grad=True)
    found = tot.scale_tensor(tensor, [[1, 0, 1], [1, 1, 0]], tol=1e-6)
    torch.testing.assert_close(
        found.tensor[::2, :2], tot.scale_tensor([[1, 2], [3, 4]], [[1, 1], None], tol=1e-6).tensor
    )
    assert found.log_factors[0][1] == found.log_factors[1][2] == -math.inf
    (slope,) = torch.autograd.grad(found.tensor[0, 0], tensor)
    assert slope[0, 0] > 0
    assert not any(t[1].any() or t[:, 2].any() for t in (slope, found.tensor))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sizes", [(7, 6), (5, 4, 6)])
@pytest.mark.parametrize("decades", [0, 3, 6])
def test_is_scalable_on_planted_answers(sizes, decades, dtype):
    for _ in range(3):
        tensor, marginals = planted(sizes, 0.5, decades)
        assert tot.is_scalable(tensor, [p.to(dtype) for p in marginals])
        pattern, marginals, forced = with_a_face(sizes, decades)
        marginals = [p.to(dtype) for p in marginals]
        assert tot.is_scalable(pattern, marginals)
        candidates = forced.nonzero()
        pattern[tuple(candidates[torch.randint(len(candidates), ())])] = True
        assert not tot.is_scalable(pattern, marginals)


@pytest.mark.parametrize("light", [1e-6, 1e-15, 1e-60])
def test_is_scalable_sees_light_bins(light):
    def verdict(ratio):
        return bool(tot.is_scalable(TRIANGLE, [[light, 1 - light], [ratio * light, 1 - ratio * light]]))

    assert [verdict(0.5), verdict(1), verdict(2)] == [True, False, False]


def test_is_scalable_on_large_patterns():
    ones, state = torch.ones(110, 110), np.random.get_state()[1].copy()
    assert tot.is_scalable(1 - torch.eye(110), [histogram(110), None])
    assert tot.is_scalable(torch.stack([ones.triu(-1), ones.triu()]), [None, None]).tolist() == [True, False]
    assert (np.random.get_state()[1] == state).all()


def test_only_tensors_with_zeros_meet_the_limit(monkeypatch):
    monkeypatch.setattr(tot.limits, "lp_entries", 2)
    assert tot.scale_tensor(TRIANGLE + 1, [None, None]).converged
    for function in tot.is_scalable, tot.scale_tensor:
        with pytest.raises(ValueError, match=r"3 unknowns.*lp_entries"):
            function(TRIANGLE, [None, None])


def test_a_small_error_does_not_pass_for_a_scaling():
    assert tot.solve(-TRIANGLE.log(), [None, None], eps=1, tol=1e-3).converged
    with pytest.raises(tot.ConvergenceError, match="cannot be scaled"):
        tot.scale_tensor(TRIANGLE, [None, None], tol=1e-3)


def test_unscalable_items_are_nan_and_spare_their_batch():
    good = TRIANGLE + 1
    batch = torch.stack([good, TRIANGLE, 0 * good, good * torch.tensor([1, 0])]).requires_grad_()
    with pytest.warns(tot.ConvergenceWarning, match="tensor in batch item 1 cannot be scaled"):
        found = tot.scale_tensor(batch, [None, None], on_failure="warn")
    assert found.converged.tolist() == [True, False, False, False]
    assert all(t[1:].isnan().all() for t in (found.tensor, *found.log_factors))
    alone = tot.scale_tensor(good.requires_grad_(), [None, None]).tensor
    torch.testing.assert_close(found.tensor[0], alone)
    slopes = torch.autograd.grad(found.tensor[0, 0, 0] + alone[0, 0], (batch, good))
    torch.testing.assert_close(slopes[0], torch.stack([slopes[1], *[0 * good] * 3]))


def test_a_missed_tolerance_is_reported():
    tensor, marginals = planted((4, 5), 1)
    with pytest.raises(tot.ConvergenceError, match=r"after 1 iterations.*Raise max_iter"):
        tot.scale_tensor(tensor, marginals, method="sinkhorn", max_iter=1)
    for quiet in {"on_failure": "ignore"}, {"tol": 0}:
        assert not tot.scale_tensor(tensor, marginals, method="sinkhorn", max_iter=1, **quiet).converged


@pytest.mark.parametrize("options", [{"tol": 1e-13}, {"grad": "unroll", "tol": 0, "max_iter": 40}])
@pytest.mark.parametrize("zeros", [False, True])
def test_gradients_are_the_one_sided_ones(options, zeros):
    tensor, first = 0.5 + torch.rand(2, 3, 2).double(), 3 * histogram(2)
    if zeros:
        tensor[0, 1, 0] = tensor[1, 2, 1] = 0
    second, seeds = histogram(3), torch.randn(19, dtype=torch.float64)

    def loss(flat, **options):
        found = tot.scale_tensor(flat[:12].view(2, 3, 2), [flat[12:], second * flat[12:].sum(), None], **options)
        return torch.cat([found.tensor.flatten(), *found.log_factors]) @ seeds

    point, step = torch.cat([tensor.flatten(), first]), 1e-5
    slope = torch.func.grad(loss)(point, **options)
    ahead = torch.vmap(loss)(torch.cat([point + k * step * torch.eye(14).double() for k in range(3)]), tol=1e-13)
    expected = torch.tensor([-1.5, 2, -0.5]).double() @ ahead.view(3, 14) / step
    torch.testing.assert_close(slope, expected, rtol=1e-6, atol=1e-6)


def test_gradients_between_separate_blocks_are_finite():
    tensor = torch.block_diag(1e-30 * (1 + torch.rand(2, 2)), 1e30 * (1 + torch.rand(2, 2))).requires_grad_()
    scaled = tot.scale_tensor(tensor, [None, None]).tensor
    assert torch.autograd.grad(scaled, tensor, torch.rand(4, 4))[0].isfinite().all()
