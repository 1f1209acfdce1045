"""`assign`, against enumeration and SciPy."""

import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torch_tot as tot
from tests import oracle
from tests.known import close, double, gradients, leaf, same_with_gradients

pytestmark = pytest.mark.usefixtures("backend")
INF = math.inf


@pytest.mark.parametrize("shape", [(8, 8), (30, 7), (7, 30), (90, 90), (0, 3), (3, 0), (0, 0)])
@pytest.mark.parametrize("has_ties", [False, True])
def test_a_padded_batch_against_scipy(shape, has_ties):
    masks = [torch.rand(5, size) < torch.tensor([1, 0.8, 0.5, 0.2, 0]).roll(k)[:, None] for k, size in enumerate(shape)]
    masks[1][0] = True
    cost = torch.randint(3, (5, *shape)).float() if has_ties else torch.randn(5, *shape) * torch.rand(shape[1])
    cost = leaf(cost.masked_fill(~(masks[0][:, :, None] & masks[1][:, None]), math.nan))
    found = tot.assign(cost, p_mask=masks[0], q_mask=masks[1])
    (slopes,) = gradients(found.distance.sum(), cost)
    assert found.converged.all() and found.distance.dtype == torch.float32
    assert torch.equal(slopes, (found.order[..., None] == torch.arange(shape[1])).float())
    for item, table in enumerate(cost.detach()):
        table = table[masks[0][item]][:, masks[1][item]]
        close(found.distance[item], table[linear_sum_assignment(table)].double().sum(), 1e-5)
        taken = found.order[item][found.order[item] >= 0]
        assert len(taken.unique()) == len(taken) == min(table.shape)


@pytest.mark.parametrize("shape", [(3, 2), (2, 4), (3, 3)])
def test_prices_against_enumeration(shape):
    cost = leaf(torch.randn(shape).double().masked_fill(torch.rand(shape) < 0.2, INF))
    own, other = leaf(torch.randn(6, 1, shape[0]).double()), leaf(torch.randn(2, 1).double() + 1)
    totals = [
        sum(own[..., row] if column < 0 else cost[row, column] for row, column in enumerate(way))
        + other[:, 0] * (shape[1] - sum(column >= 0 for column in way))
        for way in oracle.partial_matchings(*shape)
    ]
    expected = torch.stack(torch.broadcast_tensors(*totals)).min(0).values
    same_with_gradients(tot.assign(cost, unmatched=(own, other)).distance, expected, [cost, own, other])


def test_masks_of_the_largest_float_leave_the_rest_its_order():
    cost, is_masked = torch.rand(20, 6, 6), torch.rand(20, 6, 6) < 0.7
    huge, moderate = (tot.assign(cost.masked_fill(is_masked, m)).order for m in (torch.finfo().max, 100))
    paid = [cost.masked_fill(is_masked, 100).gather(2, order[..., None]).double().sum(1) for order in (huge, moderate)]
    close(*paid)


def test_vmap_and_a_second_derivative():
    cost, mask = torch.rand(3, 4, 5).double(), torch.rand(3, 5) < 0.7

    def loss(cost, mask):
        return tot.assign(cost.square(), q_mask=mask, unmatched=0.1).distance

    whole = leaf(cost)
    close(torch.vmap(torch.func.grad(loss))(cost, mask), gradients(loss(whole, mask).sum(), whole)[0])
    assert torch.autograd.gradgradcheck(loss, (whole, mask), fast_mode=True)


@pytest.mark.parametrize("number", [math.nan, -INF])
def test_a_spoiled_item_spares_the_others(number):
    cost = torch.rand(3, 4, 2).double()
    cost[1, 3, 0] = number
    with pytest.raises(ValueError, match=r"cost is (NaN|-inf) at the pair \(3, 0\) in batch item 1"):
        tot.assign(cost)
    found, alone = tot.assign(cost.requires_grad_(), nan_policy="propagate"), tot.assign(cost[::2])
    assert found.converged.tolist() == [True, False, True] and (found.order[1] == -1).all()
    assert found.distance[1].isnan() and torch.equal(found.order[::2], alone.order)
    (slopes,) = gradients(found.distance.sum(), cost)
    assert slopes[1].isnan().all() and torch.equal(slopes[::2], gradients(alone.distance.sum(), cost)[0][::2])


@pytest.mark.parametrize(
    ("cost", "options", "error", "message"),
    [
        ([1.0], {}, ValueError, r"expected \(\*batch, l, m\)"),
        (tot.Grid(3), {}, TypeError, r"cost\.dense\(\)"),
        ([[1, 2]], {"q_mask": [True]}, ValueError, r"q_mask has shape \(1,\).*each member, \(2,\)"),
        ([[1, 2]], {"unmatched": (0, INF)}, ValueError, "2 of Q, but P has 1 members and Q has 2"),
        ([[INF, INF]], {}, ValueError, r"unmatched=None demands.*cost rules out"),
        ([[1, 2]], {"unmatched": math.nan}, ValueError, "unmatched for P"),
        ([[[1]], [[2]]], {"unmatched": double([[1], [2], [3]])}, ValueError, "do not broadcast"),
        ([[1]], {"nan_policy": "omit"}, ValueError, "nan_policy"),
    ],
)
def test_bad_input_is_named(cost, options, error, message):
    with pytest.raises(error, match=message):
        tot.assign(cost, **options)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32])
def test_a_narrow_cost_gives_the_matching_of_its_numbers(dtype):
    cost = (100 * torch.rand(5, 4, 6)).to(dtype)
    found, expected = tot.assign(cost), tot.assign(cost.double())
    assert found.distance.dtype == torch.float32
    torch.testing.assert_close(found.distance.double(), expected.distance, rtol=1e-6, atol=0)
