"""Marginals of two axes take no more memory than the solve."""

import itertools

import pytest
import torch

import torch_tot as tot
from tests import oracle
from tests.known import same_with_gradients


@pytest.mark.parametrize(("graph", "count"), [("complete", 3), ("cycle", 4), ("cycle", 5), ("chain", 4)])
def test_any_two_axes_of_a_cycle_fit_in_a_matrix(graph, count, monkeypatch):
    clouds = torch.rand(count, 4, 2, dtype=torch.float64, requires_grad=True)
    marginals = [oracle.histogram(4, empty=[k % 4]).requires_grad_() for k in range(count)]
    cost = tot.pairwise_cost(clouds.unbind(), graph)
    plan, solution = oracle.entropic(cost.dense(), marginals, 1.0)["plan"], tot.solve(cost, marginals, eps=1.0)
    monkeypatch.setattr(tot.limits, "work_entries", 4**2)
    for axes in itertools.combinations(range(count), 2):
        same_with_gradients(solution.marginal(*axes), oracle.marginal(plan, *axes), [clouds, *marginals])
