"""The functions of docs/recipes.md, each against an answer that is found without the library."""

import itertools
import math
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.optimize import brentq, linear_sum_assignment, linprog
from scipy.special import expit
from scipy.stats import wasserstein_distance

import torch_tot as tot
from tests import oracle
from tests.known import close, double, gradients, leaf, same_with_gradients
from tests.manual import ROOT, examples

PAGE = ROOT / "docs" / "recipes.md"


@pytest.fixture(scope="module")
def recipes():
    namespace = {"__name__": "recipes"}
    for code in examples(PAGE):
        exec(compile(code, str(PAGE), "exec"), namespace)
    return types.SimpleNamespace(**namespace)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def uniform(size):
    return torch.full((size,), 1 / size, dtype=torch.float64)


def test_the_detectors_loss_under_autocast_in_one_graph(recipes):
    head, features = torch.nn.Linear(8, 4 + 4), torch.randn(3, 6, 8)
    labels, targets, counts = torch.randint(3, (3, 4)), torch.rand(3, 4, 4), [4, 0, 2]
    is_target = torch.arange(4) < torch.tensor(counts)[:, None]
    torch.compiler.reset()
    compiled = torch.compile(recipes.detection_loss, fullgraph=True, backend="aot_eager")
    with torch.autocast("cpu", torch.bfloat16):
        logits, boxes = head(features).split(4, -1)
        loss, order = compiled(logits, boxes, labels, targets, is_target)
        assert compiled(logits * math.inf, boxes, labels, targets, is_target)[0].isnan()
    total = 0
    for item, count in enumerate(counts):
        surprise = -logits[item].float().log_softmax(-1)
        pairs = surprise[:, labels[item, :count]] + 5 * torch.cdist(boxes[item].float(), targets[item, :count], p=1)
        gains = pairs - 0.1 * surprise[:, -1:]
        rows, columns = linear_sum_assignment(gains.detach())
        total = total + gains[rows, columns].sum() + 0.1 * surprise[:, -1].sum()
        assert order[item, rows].tolist() == columns.tolist() and (order[item] >= 0).sum() == count
    close(loss, total / sum(counts), 1e-5)
    close(*(gradients(value, head.weight, retain_graph=True)[0] for value in (loss, total / sum(counts))), 0.05)


def test_matching_with_a_dustbin(recipes):
    scores, dustbin = (
        leaf(randn(4, 5) / 2 + 5 * torch.eye(5)[[3, 0, 4, 1]] * double([[1], [1], [0], [1]])),
        leaf(double(1)),
    )
    logs, partners = recipes.match_with_dustbin(scores, dustbin)
    whole = torch.cat([torch.cat([scores, dustbin.expand(4, 1)], 1), dustbin.expand(1, 6)])
    plan = oracle.entropic(-whole, [double([1, 1, 1, 1, 5]), double([1, 1, 1, 1, 1, 4])], 1.0)["plan"]
    same_with_gradients(logs, (9 * plan).log(), [scores, dustbin], 1e-6)
    assert partners.tolist() == [3, 0, -1, 1]


def test_a_soft_top_five_of_twenty_thousand(recipes):
    """The optimal memberships are sigmoids around the one threshold at which they sum to k."""
    scores = torch.randn(3, 20_000)
    for found, own in zip(recipes.soft_top_k(scores, 5, eps=0.05), scores.double().numpy()):
        threshold = brentq(lambda level, own=own: expit((own - level) / 0.05).sum() - 5, 0, 10)
        close(found, expit((own - threshold) / 0.05), 2e-3)
        close(found.sum(), 5, 5e-3)


@pytest.mark.parametrize(("times", "eps"), [(2, 0), (4, 0), (3, 0.02)])
def test_flow_targets_follow_a_lattice_that_moves(recipes, times, eps):
    lattice, moves = torch.cartesian_prod(*[torch.arange(4.0).double()] * 2), randn(times - 1, 2)
    offsets = F.pad(moves.cumsum(0), (0, 0, 1, 0))
    when, positions, velocities = recipes.flow_targets([lattice[torch.randperm(16)] + o for o in offsets], 500, eps)
    close(velocities, moves[when.long()])
    origins = positions - offsets[when.long()] - when.frac()[:, None] * velocities
    close(origins, origins.round())
    assert torch.equal(origins.round().unique(dim=0), lattice) and len(when.long().unique()) == times - 1


def test_the_matching_gap_of_three_views(recipes):
    views = leaf(randn(3, 4, 5))
    x, y, z = F.normalize(views, dim=-1)
    cost = (2 - 2 * x @ y.T)[:, :, None] + (2 - 2 * x @ z.T)[:, None] + (2 - 2 * y @ z.T)
    truth = sum(cost[k, k, k] + 0.8 * math.log((1 / 4) / (1 / 4) ** 3) for k in range(4)) / 4
    best = oracle.entropic(cost, [uniform(4)] * 3, 0.8)["value"]
    same_with_gradients(recipes.matching_gap(views, eps=0.8), truth - best, [views])
    close(recipes.matching_gap(torch.eye(4).double().expand(3, 4, 4)), 0)


def test_word_movers_distances_ignore_padding(recipes):
    lengths = [5, 2], [1, 6, 3]
    masks = [torch.arange(max(own)) < torch.tensor(own)[:, None] for own in lengths]
    queries, documents = (randn(*mask.shape, 20) * mask[..., None] for mask in masks)
    table = recipes.word_movers_distances(queries, masks[0], documents, masks[1])
    for (a, n), (b, m) in itertools.product(*map(enumerate, lengths)):
        cost = torch.cdist(queries[a, :n], documents[b, :m])
        close(table[a, b], oracle.linear_program(cost, [uniform(n), uniform(m)]))


def test_fates_are_products_of_the_steps_transitions(recipes):
    snapshots, final_types = [randn(size, 2) / 2 for size in (4, 6, 5, 7)], torch.tensor([0, 1, 2, 0, 1, 1, 0])
    chances = torch.eye(4, dtype=torch.float64)
    for x, y in itertools.pairwise(snapshots):
        plan = oracle.entropic(torch.cdist(x, y).square(), [uniform(len(x)), uniform(len(y))], 0.5)["plan"]
        chances = chances @ (len(x) * plan)
    close(recipes.fates(snapshots, final_types, 0.5), chances @ F.one_hot(final_types).double())


def test_the_sliced_loss(recipes):
    x, y, directions = leaf(randn(50, 3)), randn(50, 3) + 1, randn(8, 3)
    first, second = (F.normalize(directions, dim=-1) @ cloud.T for cloud in (x, y))
    by_sorting = (first.sort().values - second.sort().values).square().mean()
    same_with_gradients(recipes.sliced_loss(x, y, directions), by_sorting, [x])
    p, q = oracle.histogram(50), oracle.histogram(30)
    expected = np.mean([wasserstein_distance(u, v[:30], p, q) for u, v in zip(first.detach(), second)])
    close(recipes.sliced_loss(x, y[:30], directions, (p, q), power=1), expected)


def test_partial_transport(recipes):
    cost, p, q = randn(4, 5), 2 * oracle.histogram(4), oracle.histogram(5)
    sums = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    best = linprog(cost.flatten().numpy(), sums, torch.cat([p, q]).numpy(), np.ones((1, 20)), [0.6])
    close(recipes.partial_plan(cost, p, q, 0.6), best.x.reshape(4, 5))
    close(recipes.partial_plan(cost, p, q, 0.6, eps=0.1).sum(), 0.6)


def test_the_metric_is_the_mean_over_unequal_batches(recipes):
    metric, (P, Q) = recipes.EarthMoversDistance(tot.Grid(9, power=1)), torch.rand(2, 7, 9)
    each = [wasserstein_distance(range(9), range(9), p, q) for p, q in zip(P, Q)]
    metric.update(P[:5], Q[:5])
    close(metric(P[5:], Q[5:]), np.mean(each[5:]), 1e-5)
    close(metric.compute(), np.mean(each), 1e-5)
