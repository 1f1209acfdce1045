"""Chains too long for a dense reference."""

import torch

import torch_tot as tot
from tests import oracle


def test_a_long_chain_is_the_sum_of_its_edges():
    # On a chain the optimal plan is Markov, so the problem splits into one two-marginal problem per edge.
    edges = torch.rand(299, 4, 4, dtype=torch.float64).mul_(6).requires_grad_()
    marginals = oracle.histogram(4, 300)
    chain = tot.FactoredCost({(k, k + 1): edge for k, edge in enumerate(edges)})
    value = tot.solve(chain, list(marginals), eps=1.0, tol=1e-7).value
    expected = tot.solve(edges, [marginals[:-1], marginals[1:]], eps=1.0, method="sinkhorn").value.sum()
    torch.testing.assert_close(value, expected, atol=1e-8, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(v, edges)[0] for v in (value, expected)), atol=1e-7, rtol=0)
