"""Sets of different sizes, against the enumeration of all partial matchings."""

import itertools
import math
import random

import pytest
import torch
from scipy.optimize import linear_sum_assignment

import torch_tot as tot
from tests import oracle
from tests.known import close, double, gradients, grid_matrix, leaf, same_with_gradients
from tests.routes import shrunk

pytestmark = pytest.mark.usefixtures("backend")
INF = math.inf
CELLS = torch.eye(10, dtype=torch.float64)
LINE = tot.Grid(10, power=1)


@pytest.mark.parametrize("eps", [0, 0.5])
@pytest.mark.parametrize(
    ("options", "distance", "order"),
    [
        ({"unmatched": 2}, 4, [0, -1, 1]),
        ({"unmatched": 0.25}, 1.25, [-1, -1, -1]),
        ({"unmatched": (0, INF)}, 2, [0, -1, 1]),
        ({"unmatched": (double([-3, 1, 0]), INF)}, 1, [-1, 0, 1]),
        ({"p_mask": [True, False, True]}, 2, [0, -1, 1]),
        ({"q_mask": [False] * 2, "unmatched": 2}, 6, [-1, -1, -1]),
        ({"p_mask": [False] * 3, "q_mask": [False] * 2}, 0, [-1, -1, -1]),
        ({"unmatched": (1e30, INF)}, 1e30, None),
    ],
)
def test_known_answers(eps, options, distance, order):
    P = leaf(CELLS[[0, 4, 9]])
    matching = tot.match_sets(P, CELLS[[1, 8]], LINE, eps=eps, **options)
    close(matching.distance, distance)
    assert matching.converged and order in (None, matching.order.tolist())
    assert gradients(matching.distance, P)[0].isfinite().all()


def pair_value(cost, p, q, eps, rho):
    if eps == 0:
        return double(oracle.linear_program(cost, [p, q]))
    return (oracle.entropic(cost, [p, q], eps) if rho is None else oracle.unbalanced(cost, [p, q], eps, [rho] * 2))[
        "value"
    ]


def enumerated(P, Q, costs, eps, rho, prices, pair_cost, ordered, debias):
    """`costs(a, b)` is the matrix between two members, numbered through both sets."""
    members = [*P, *Q]
    own = [pair_value(costs(a, a), p, p, eps, rho) / 2 if debias else 0 for a, p in enumerate(members)]
    table = {}
    for (i, p), (j, q) in itertools.product(enumerate(P), enumerate(Q)):
        table[i, j] = pair_value(costs(i, len(P) + j), p, q, eps, rho) - own[i] - own[len(P) + j] + pair_cost[i, j]
        if debias and rho is not None:
            table[i, j] = table[i, j] + eps / 2 * (p.sum() - q.sum()) ** 2
    totals = [
        sum((prices[0][i] if j < 0 else table[i, j] for i, j in enumerate(way)), double(0))
        + sum(prices[1][j] for j in range(len(Q)) if j not in way)
        for way in oracle.partial_matchings(len(P), len(Q))
        if ordered is None or all(j < 0 or ordered[0][i] == ordered[1][j] for i, j in enumerate(way))
    ]
    return min(totals)


@pytest.mark.parametrize("case", range(60))
def test_a_padded_batch_is_the_least_over_all_partial_matchings_of_each_item(case):
    rng = random.Random(case)
    torch.manual_seed(case)
    kind, debias, ordered = rng.choice(["shared", "items", "grid", "points"]), rng.random() < 0.6, rng.random() < 0.15
    eps, rho = rng.choice([(0, None), (0.4, None), (0.4, None), (0.4, 0.7)])
    sizes = [rng.randint(0, 3)] * 2 if ordered else [rng.randint(0, 3), rng.randint(0, 3)]
    bins = [4, 3 if kind == "points" or (kind != "grid" and not debias) else 4]
    masks = [torch.rand(2, size) < 0.8 for size in sizes]

    def padded(tensor, mask):
        return leaf(tensor.masked_fill(~mask.view(*mask.shape, *[1] * (tensor.ndim - mask.ndim)), math.nan))

    def some_infinite(*shape):
        return torch.randn(shape, dtype=torch.float64).masked_fill(torch.rand(shape) < rng.choice([0, 0, 0.3]), INF)

    weights = [
        oracle.histogram(n, 2, size, empty=[1]) * (1 + (rho or 0) * torch.rand(2, size, 1))
        for n, size in zip(bins, sizes)
    ]
    P, Q = map(padded, weights, masks)
    prices = [padded(some_infinite(2, size) + 0.2, mask) for size, mask in zip(sizes, masks)]
    pair_cost = padded(some_infinite(2, *sizes), masks[0][:, :, None] & masks[1][:, None])
    points = [padded(torch.rand(2, size, n, 2, dtype=torch.float64), mask) for n, size, mask in zip(bins, sizes, masks)]
    matrix = leaf(grid_matrix((2, 2)) if kind == "grid" else torch.rand(*[2] * (kind == "items"), *bins) + 3)
    matrix = leaf(matrix.double())
    cost = {"grid": tot.Grid((2, 2)), "points": tot.Points(*points)}.get(kind, matrix)

    expected = []
    for item in range(2):
        own, other = (mask[item].nonzero()[:, 0] for mask in masks)
        clouds = [*points[0][item, own], *points[1][item, other]]

        def costs(a, b, item=item, clouds=clouds):
            if kind == "points":
                return (clouds[a][:, None] - clouds[b]).square().sum(-1)
            return {"items": matrix[item], "grid": matrix.detach()}.get(kind, matrix)

        own_prices, extra = [prices[0][item, own], prices[1][item, other]], pair_cost[item, own][:, other]
        places = (own, other) if ordered else None
        expected.append(enumerated(P[item, own], Q[item, other], costs, eps, rho, own_prices, extra, places, debias))
    expected = torch.stack(expected)

    options = {"p_mask": masks[0], "q_mask": masks[1], "unmatched": prices, "pair_cost": pair_cost}
    options |= {"eps": eps, "rho": rho, "debias": debias, "ordered": ordered}
    if expected.isinf().any():
        with pytest.raises(ValueError, match=f"No matching has a finite total in batch item {int(expected.argmax())}"):
            tot.set_distance(P, Q, cost, **options)
        return
    found = tot.set_distance(P, Q, cost, **options)
    inputs = [*prices, pair_cost, *([P, Q, matrix, *points] if eps else [])]
    same_with_gradients(found, expected + sum(tensor.flatten()[:0].sum() for tensor in inputs), inputs)


@pytest.mark.parametrize("eps", [0, 0.3])
@pytest.mark.parametrize(("rho", "max_iter"), [(None, None), (None, 200), (0.5, None)])
@shrunk("rough bounds")
def test_pruning_finds_the_best_of_the_full_table(eps, rho, max_iter):
    options = {"cost": tot.Grid((3, 3)), "eps": eps or 0.05 * (rho is not None), "rho": rho, "max_iter": max_iter}
    P, Q = (4 * torch.randn(2, 30, 9, dtype=torch.float64)).softmax(-1), oracle.histogram(9, 2, 4, empty=[0, 5])
    prices = 0.1 * torch.randn(2, 30, dtype=torch.float64)
    tables = tot.distance(P[:, :, None], Q[:, None], **options) - prices[..., None]
    best = double([table[linear_sum_assignment(table)].sum() for table in tables]) + prices.sum(1)
    close(tot.set_distance(P, Q, unmatched=(prices, INF), **options), best)


def test_every_gradient_by_finite_differences():
    P, Q = oracle.histogram(3, 2, 2), oracle.histogram(3, 2, 3)
    shapes = (2, 2, 3, 2), (2, 1, 3, 2), (2, 3, 3), (2, 2), (2, 2, 3), ()
    x, y, matrix, prices, pair_cost, eps = (torch.rand(shape, dtype=torch.float64) + 0.2 for shape in shapes)

    def distances(P, Q, x, y, matrix, prices, pair_cost, eps):
        options = {
            "unmatched": (prices, eps / 2),
            "pair_cost": pair_cost / 4,
            "eps": eps,
            "normalize": True,
            "tol": 1e-12,
        }
        return sum(tot.set_distance(P, Q, cost, **options) for cost in (tot.Points(x, y, power=1.5), matrix))

    inputs = tuple(map(leaf, (P, Q, x, y, matrix, prices, pair_cost, eps)))
    assert torch.autograd.gradcheck(distances, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(distances, inputs, fast_mode=True)


def test_vmap_over_masks_prices_points_and_eps():
    P, Q, masks = oracle.histogram(4, 3, 2, 3), oracle.histogram(4, 2, 2), torch.rand(3, 2, 3) < 0.7
    x, prices, eps = torch.rand(3, 4, 2, dtype=torch.float64), torch.rand(3, 3).double(), double([0.2, 0.4, 0.8])

    def loss(P, x, price, eps, mask):
        return tot.set_distance(P, Q, tot.Points(x), eps=eps, p_mask=mask, unmatched=(price, 0.3)).sum()

    together = torch.func.vmap(torch.func.grad(loss, (0, 1, 2, 3)))(P, x, prices, eps, masks)
    for item in range(3):
        inputs = [leaf(tensor[item]) for tensor in (P, x, prices, eps)]
        for found, alone in zip(together, gradients(loss(*inputs, masks[item]), *inputs)):
            close(found[item], alone)


def test_max_takes_masks_that_leave_equal_sizes():
    P, Q, cost = leaf(oracle.histogram(3, 4, 3)), oracle.histogram(3, 4, 2), leaf(torch.rand(4, 3, 3).double())
    p_mask = torch.tensor([[1, 0, 1], [0, 0, 0], [0, 1, 0], [1, 1, 0]]).bool()
    q_mask = torch.tensor([[1, 1], [0, 0], [0, 1], [1, 1]]).bool()
    found = tot.match_sets(P, Q, cost, eps=0.3, combine="max", p_mask=p_mask, q_mask=q_mask)
    alone = [tot.match_sets(P[k, p_mask[k]], Q[k, q_mask[k]], cost[k], eps=0.3, combine="max") for k in range(4)]
    same_with_gradients(found.distance, torch.stack([one.distance for one in alone]), [P, cost])
    assert found.order[2].tolist() == [-1, 1, -1] and found.order[0, [0, 2]].tolist() == alone[0].order.tolist()


CUT_OFF = 2.5


def gospa(P, Q, p_mask, q_mask, root):
    cost = tot.Grid(P.shape[-1], power=root)
    return tot.set_distance(P, Q, cost, eps=0, root=root, unmatched=CUT_OFF**root / 2, p_mask=p_mask, q_mask=q_mask)


@pytest.mark.parametrize("root", [1, 2])
def test_gospa_is_a_metric_between_sets_of_mixed_sizes(root):
    sets = (3 * torch.randn(7, 3, 6, dtype=torch.float64)).softmax(-1)
    masks = torch.arange(3) < torch.tensor([0, 1, 1, 2, 2, 3, 3])[:, None]
    table = gospa(sets[:, None], sets[None], masks[:, None], masks[None], root)
    close(table, table.T, 1e-9)
    assert torch.equal(table == 0, torch.eye(7, dtype=torch.bool))
    assert (table[:, None] <= table[:, :, None] + table[None] + 1e-9).all()


@pytest.mark.parametrize("root", [1, 2])
def test_gospa_of_point_masses_is_the_published_formula(root):
    """Its other form: the smaller set's best assignment under the cut distance, and half a cut-off for the rest."""
    cells, sizes = torch.randint(10, (2, 12, 4)), torch.randint(5, (2, 12))
    expected = []
    for item in range(12):
        few, many = sorted((cells[side, item, : sizes[side, item]].tolist() for side in (0, 1)), key=len)
        ways = itertools.permutations(many, len(few))
        moved = min(sum(min(abs(a - b), CUT_OFF) ** root for a, b in zip(few, way)) for way in ways)
        expected.append((moved + CUT_OFF**root / 2 * (len(many) - len(few))) ** (1 / root))
    close(gospa(*CELLS[cells], *(torch.arange(4) < sizes[..., None]), root), expected)


@pytest.mark.parametrize("eps", [0, 1])
@pytest.mark.parametrize("price", [1e18, 1e38])
def test_a_huge_price_gives_the_order_of_a_demand(eps, price):
    P, Q = ((2 * torch.randn(8, size, 64)).softmax(-1) for size in (6, 4))
    found, expected = (
        tot.match_sets(P, Q, tot.Grid((8, 8)).dense(), eps=eps, unmatched=prices) for prices in (price, (0, INF))
    )
    assert torch.equal(found.order, expected.order)


@pytest.mark.parametrize("eps", [0, 1])
def test_a_huge_price_that_nobody_pays_changes_nothing_beside_huge_costs(eps):
    P, Q = (2 * torch.randn(2, 8, 4, 64)).softmax(-1)
    cost = tot.Grid((8, 8)).dense()
    cost[0, 63] = cost[63, 0] = 1e18
    close(tot.set_distance(P, Q, cost, eps=eps, unmatched=1e18), tot.set_distance(P, Q, cost, eps=eps), 1e-3)


@pytest.mark.parametrize("likeness", [0, 0.01, 2])
@pytest.mark.parametrize("sizes", [(24, 24), (40, 9), (32, 35)])
@pytest.mark.parametrize("prices", ["demand", "finite", "mixed"])
def test_a_large_table_has_the_total_of_all_pairs_and_scipy(likeness, sizes, prices):
    P, Q = (likeness * torch.randn(sizes[0], 9).double()).softmax(-1), oracle.histogram(9, sizes[1], empty=[2])
    options = {"cost": tot.Grid((3, 3)), "eps": 0.5}
    table = tot.distance(P[:, None], Q, **options)
    own, other = (table.median() * torch.rand(size).double() for size in sizes)
    if prices == "demand":
        (own if sizes[0] < sizes[1] else other).fill_(INF)
    if prices == "mixed":
        own[:3], other[-3:] = INF, INF
    alone = [torch.full((len(side),) * 2, INF).double().diagonal_scatter(side) for side in (own, other)]
    square = torch.cat([torch.cat([table, alone[0]], 1), torch.cat([alone[1], torch.zeros_like(table.T)], 1)])
    close(tot.set_distance(P, Q, unmatched=(own, other), **options), square[linear_sum_assignment(square)].sum(), 1e-7)


def test_long_ordered_sets_with_a_price_take_linear_memory(backend):
    P, Q = oracle.histogram(3, 2, 20_000)
    pair_cost = torch.rand(20_000, 1, dtype=torch.float64) / 10
    found = tot.match_sets(P, Q, tot.Grid(3), eps=1.0, ordered=True, unmatched=0.1, pair_cost=pair_cost)
    each = tot.distance(P, Q, tot.Grid(3), eps=1.0) + pair_cost[:, 0]
    torch.testing.assert_close(found.distance, each.clamp(max=0.2).sum())
    assert torch.equal(found.order, torch.where(each < 0.2, torch.arange(20_000), -1))


def test_more_targets_than_slots_are_named_as_the_cause():
    P, Q = oracle.histogram(3, 2), oracle.histogram(3, 4)
    options = {"eps": 1.0, "pair_cost": torch.zeros(2, 4)}
    with pytest.raises(ValueError, match=r"but P has 2 members and Q has 4\. Give more members a finite price"):
        tot.set_distance(P, Q, tot.Grid(3), unmatched=(0.5, math.inf), **options)
    assert tot.set_distance(P, Q, tot.Grid(3), unmatched=(0.5, 9.0), **options).isfinite()


@pytest.mark.parametrize("eps", [0, 0.5])
@pytest.mark.parametrize("kind", ["points", "cells", "matrices"])
def test_sets_of_single_bins_solve_only_the_pairs_that_they_match(monkeypatch, eps, kind):
    for name in "_match_in_the_backend", "match_in_rounds":
        monkeypatch.setattr(f"torch_tot._driver.sets.assignment.{name}", lambda *_: pytest.fail("Pairs were tried."))
    cells, masks = [torch.randint(10, (2, size)) for size in (20, 30)], [torch.rand(2, size) < 0.8 for size in (20, 30)]
    matrices = (LINE.dense() ** 2 + (kind == "matrices") * torch.rand(2, 10, 10)).double()
    matrices = (matrices + matrices.mT) / 2
    own = matrices.diagonal(dim1=1, dim2=2) / 2
    tables = (matrices - own[..., None] - own[:, None])[
        torch.arange(2)[:, None, None], cells[0][..., None], cells[1][:, None]
    ]
    sets = (None, None) if kind == "points" else [CELLS[side] for side in cells]
    points = tot.Points(*(side[..., None, None].double() for side in cells))
    cost = {"points": points, "cells": tot.Grid(10), "matrices": matrices}[kind]
    found = tot.set_distance(*sets, cost, eps=eps, p_mask=masks[0], q_mask=masks[1], unmatched=0.75)
    for item, table in enumerate(tables):
        gains = (table[masks[0][item]][:, masks[1][item]] - 1.5).clamp(max=0)
        close(found[item], gains[linear_sum_assignment(gains)].sum() + 0.75 * sum(gains.shape))
