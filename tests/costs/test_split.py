"""Factored costs that split into blocks, against the same cost as one tensor."""

import io
import itertools
import math
import random
from functools import reduce

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import OUTPUTS, close, double, gradients, leaf, read, same_with_gradients
from torch_tot._contraction.forest import find_blocks

SIZES = [3, 4, 3, 3, 2, 2]
GRAPHS = {
    "tree": [(0, 2), (3, 2), (1, 3), (2, 4), (5, 0)],
    "forest": [(0, 1), (3, 2), (2, 4), (2,), (5,)],
    "blocks": [(0, 1), (1, 2), (2, 0), (2, 4, 3), (5, 3), (3, 5)],
}


def factors_of(graph):
    """Every other factor has a batch of 2."""
    shapes = {key: [2] * (k % 2) + [SIZES[axis] for axis in key] for k, key in enumerate(GRAPHS[graph])}
    return {key: leaf(torch.rand(shape, dtype=torch.float64)) for key, shape in shapes.items()}


def weights_of():
    return [leaf(oracle.histogram(size, empty=[1] if axis in (1, 2) else [])) for axis, size in enumerate(SIZES)]


def squares(x, y):
    return (x[..., :, None, :] - y[..., None, :, :]).square().sum(-1)


def chain_marginals(costs, weights, potentials, eps):
    """Those of the plan of these potentials, by transfer matrices."""
    scalings = [p * (f / eps).exp() for p, f in zip(weights, potentials)]
    kernels = [(-cost / eps).exp() for cost in costs]
    ahead, behind = [torch.ones_like(scalings[0])], [torch.ones_like(scalings[-1])]
    for k in range(len(kernels)):
        ahead.append((ahead[-1] * scalings[k]) @ kernels[k])
        behind.append(kernels[-1 - k] @ (behind[-1] * scalings[-1 - k]))
    return [a * u * b for a, u, b in zip(ahead, scalings, behind[::-1])]


def test_two_factors_share_a_block_unless_one_axis_separates_them():
    def are_joined(scopes, first, second, removed):
        reached = {first}
        for _ in scopes:
            axes = {axis for factor in reached for axis in scopes[factor]} - {removed}
            reached |= {factor for factor, scope in enumerate(scopes) if axes.intersection(scope)}
        return second in reached

    draw = random.Random(0)
    for _ in range(60):
        scopes = tuple(tuple(draw.sample(range(9), draw.choice([2, 2, 3]))) for _ in range(draw.randint(1, 9)))
        blocks = find_blocks(9, scopes).blocks
        home = {factor: index for index, block in enumerate(blocks) for factor in block.factors}
        for pair in itertools.combinations(range(len(scopes)), 2):
            assert (home[pair[0]] == home[pair[1]]) == all(are_joined(scopes, *pair, axis) for axis in range(9))
        for earlier, later in itertools.combinations(blocks, 2):
            assert set(earlier.axes).isdisjoint(later.lower)


@pytest.mark.parametrize("graph", GRAPHS)
def test_every_output_and_gradient_is_that_of_the_tensor(backend, graph):
    factors, weights, eps = factors_of(graph), weights_of(), leaf(double(0.3))
    cost = tot.FactoredCost(factors)
    found, expected = (tot.solve(c, weights, eps=eps, tol=1e-11) for c in (cost, cost.dense()))
    inputs = [*factors.values(), *weights, eps]
    for output in OUTPUTS:
        same_with_gradients(read(found, output), read(expected, output), inputs)
    same_with_gradients(found.log_marginal(4, 3, 0), expected.log_marginal(4, 3, 0), inputs)
    slopes = [gradients(solution.value.sum(), *inputs[:2], create_graph=True)[1] for solution in (found, expected)]
    same_with_gradients(*slopes, inputs)


@pytest.mark.parametrize("graph", GRAPHS)
def test_exact_blocks_make_an_optimal_plan(graph):
    factors, weights = factors_of(graph), weights_of()
    cost = tot.FactoredCost(factors)
    found, tensor = tot.solve(cost, weights, eps=0), cost.dense()
    same_with_gradients(found.value, tot.solve(tensor, weights, eps=0).value, list(factors.values()))
    plan = found.plan().detach()
    close((plan * tensor).flatten(1).sum(1), found.value)
    close(found.marginal(0, 4), plan.sum((2, 3, 4, 6)))
    close(found.marginal(1), weights[1].expand(2, -1))
    close(sum(f @ p for f, p in zip(found.potentials, weights)), found.value)
    for item in range(2):
        assert oracle.marginal_error(plan[item], weights) <= found.error[item] + 1e-14
        assert (oracle.outer([f[item] for f in found.potentials], torch.add) <= tensor[item] + 1e-9).all()


def test_an_exact_chain_sorts_points_on_a_line():
    clouds = leaf(torch.rand(40, 12, 1, dtype=torch.float64))
    solution = tot.solve(tot.pairwise_cost(clouds.unbind(), "chain"), [None] * 40, eps=0)
    ordered, order = clouds[..., 0].sort()
    same_with_gradients(solution.value, ordered.diff(dim=0).square().mean(1).sum(), [clouds])
    close(solution.marginal(0, 39)[order[0], order[39]], torch.full((12,), 1 / 12))


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"max_iter": 2, "on_failure": "ignore"}, {"tol": 0, "max_iter": 3}])
def test_the_error_is_that_of_the_whole_plan(backend, options):
    clouds, weights = torch.rand(60, 9, 2, dtype=torch.float64), list(oracle.histogram(9, 60))
    solution = tot.solve(tot.pairwise_cost(clouds.unbind(), "chain"), weights, eps=0.03, **options)
    marginals = chain_marginals(squares(clouds[:-1], clouds[1:]), weights, solution.potentials, 0.03)
    close(solution.error, (torch.stack(marginals) - torch.stack(weights)).abs().sum(), 1e-9)
    close(solution.marginal(37), marginals[37], 1e-10)
    assert solution.converged == ("max_iter" not in options)
    assert solution.iterations == options.get("max_iter", solution.iterations)


def test_errors_that_add_up_down_a_chain_still_meet_the_tolerance(backend):
    # Nearly diagonal plans forget nothing, and a steady drift makes every edge miss in the same direction.
    cost, drift = 1 - torch.eye(3, dtype=torch.float64), torch.linspace(0, 0.1, 150, dtype=torch.float64)
    weights = list(torch.stack([0.2 + drift, 0.3 + 0 * drift, 0.5 - drift], 1))
    solution = tot.solve(tot.FactoredCost({(k, k + 1): cost for k in range(149)}), weights, eps=0.15, tol=0.1)
    marginals = chain_marginals([cost] * 149, weights, solution.potentials, 0.15)
    assert (torch.stack(marginals) - torch.stack(weights)).abs().sum() <= 0.1


def test_a_warm_start_is_shared_out_among_the_blocks(backend):
    cost, weights = tot.FactoredCost(factors_of("forest") | {(4, 5): torch.rand(2, 2) + 50}), weights_of()
    cold = tot.solve(cost, weights, eps=0.05, tol=1e-12)
    warm = tot.solve(cost, weights, eps=0.05, init=cold.potentials)
    close(warm.value, cold.value)
    assert warm.iterations.max() <= 2 < cold.iterations.min()
    close(tot.solve(cost, weights, eps=0.05, init=[30 * torch.randn(size) for size in SIZES]).value, cold.value)


@pytest.mark.parametrize("eps", [0, 0.1])
def test_one_infeasible_block_spoils_its_item_alone(backend, eps):
    stay = double([[0, math.inf], [math.inf, 0]])
    cost = tot.FactoredCost({(0, 1): torch.zeros(2, 2), (1, 2): stay})
    with pytest.warns(tot.ConvergenceWarning, match="item 1.*infeasible"):
        solution = tot.solve(cost, [None, None, double([[0.5, 0.5], [0.9, 0.1]])], eps=eps)
    close(solution.value, [eps * math.log(2), math.inf])
    assert solution.converged.tolist() == [True, False]


def test_refusals_name_the_users_own_marginal():
    edge, barred = torch.zeros(2, 2), double([0, math.inf])
    for extra in ({(2,): barred}, {(1, 2): edge + barred}):
        cost = tot.FactoredCost({(0, 1): edge, (1, 2): edge} | extra)
        close(tot.solve(cost, [None, None, [1, 0]], eps=1).potentials[2], [0, 0])
        with pytest.raises(ValueError, match=r"marginals\[2\] in batch item 1 has mass in bin 1"):
            tot.solve(cost, [None, None, [[1, 0], [0.5, 0.5]]], eps=1)


def test_a_large_factor_that_edges_or_items_share_is_not_copied():
    edge = leaf(torch.rand(130, 130, dtype=torch.float64))
    weights = oracle.histogram(130, 4, 2)
    with tot.backend("compiled"):
        solution = tot.solve(tot.FactoredCost({(0, 1): edge, (1, 2): edge, (3, 2): edge}), list(weights), eps=0.2)
    assert solution.backend == "compiled"
    assert [t.data_ptr() for t in solution._source.operands if t.numel() >= edge.numel()] == [edge.data_ptr()]
    expected = tot.solve(edge, [weights[[0, 1, 3]], weights[[1, 2, 2]]], eps=0.2).value.sum(0)
    same_with_gradients(solution.value, expected, [edge])


@pytest.mark.parametrize("options", [{}, {"rho": 0.7}, {"method": "sinkhorn"}])
def test_a_tree_of_clouds_needs_no_stored_distances(monkeypatch, options):
    clouds = [leaf(torch.rand(*shape, 2, dtype=torch.float64)) for shape in [(2, 5), (5,), (4,), (5,), (2,)]]
    edges, eps = [(1, 0), (1, 2), (3, 1), (1, 3)], leaf(double(0.4))
    weights = [leaf(oracle.histogram(cloud.shape[-2], empty=[0])) for cloud in clouds]
    expected = tot.solve(tot.pairwise_cost(clouds, edges, 1.5).dense(), weights, eps=eps, **options)
    monkeypatch.setattr(tot.limits, "work_entries", 120)
    found = tot.solve(tot.pairwise_cost(clouds, edges, 1.5), weights, eps=eps, **options)
    for output in ["value", "transport_cost", "potentials"]:
        same_with_gradients(read(found, output), read(expected, output), [*clouds, *weights, eps], 1e-6)
    same_with_gradients(found.marginal(2, 1), expected.marginal(2, 1), clouds, 1e-6)
    with pytest.raises(ValueError, match=r"on the way.*work_entries"):
        found.marginal(0, 2, 3)


def test_the_points_are_copied_and_the_cost_can_be_stored():
    clouds = [torch.rand(4, 2, dtype=torch.float64) for _ in range(3)]
    cost, file = tot.pairwise_cost(clouds, "star"), io.BytesIO()
    expected = reduce(torch.add, [squares(clouds[0], clouds[1])[:, :, None], squares(clouds[0], clouds[2])[:, None]])
    clouds[0].zero_()
    torch.save(cost, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert isinstance(loaded, tot.FactoredCost)
    close(loaded.dense(), expected)


def test_vmap_over_clouds_and_eps():
    def value(clouds, eps):
        return tot.solve(tot.pairwise_cost(clouds.unbind(), "chain"), [None] * 4, eps=eps).value

    clouds, eps = torch.rand(3, 4, 5, 2, dtype=torch.float64), double([0.1, 0.2, 0.3])
    found = torch.vmap(torch.func.grad(value))(clouds, eps)
    for k in range(3):
        own = leaf(clouds[k])
        close(found[k], gradients(value(own, eps[k]), own)[0])
