"""Values and gradients against other libraries, beyond the equivalences that docs/migrating.md runs."""

import itertools

import geomloss
import jax
import numpy as np
import ot
import pytest
import torch
from numpy.testing import assert_allclose
from ott.experimental.mmsinkhorn import MMSinkhorn
from ott.geometry.grid import Grid
from ott.solvers import linear

import torch_tot as tot

EPS = 0.1


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def jax_float64():
    with jax.enable_x64(True):
        yield


def leaves(*arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def weights(rng, n, size=None):
    return rng.dirichlet(np.full(n, 3.0), size)


@pytest.mark.parametrize("grad", ["implicit", "unroll"])
@pytest.mark.parametrize(("output", "their_output"), [("value", "value"), ("transport_cost", "value_linear")])
def test_gradients_match_autograd_through_pot(rng, grad, output, their_output):
    cost, a, b, eps = inputs = leaves(rng.random((5, 7)), weights(rng, 5), weights(rng, 7), EPS)
    ours = getattr(tot.solve(cost, [a, b], eps=eps, grad=grad, tol=1e-12), output)
    theirs = getattr(ot.solve(cost, a / a.sum(), b / b.sum(), reg=eps, tol=1e-13, grad="autodiff"), their_output)
    for found, expected in zip(torch.autograd.grad(ours, inputs), torch.autograd.grad(theirs, inputs)):
        assert_allclose(found, expected, atol=1e-8)


def test_exact_gradients_match_pot(rng):
    cost, a, b = inputs = leaves(rng.random((5, 7)), weights(rng, 5), weights(rng, 7))
    ours = tot.solve(cost, [a, b], eps=0).value
    theirs = ot.emd2(a / a.sum(), b / b.sum(), cost)
    for found, expected in zip(torch.autograd.grad(ours, inputs), torch.autograd.grad(theirs, inputs)):
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("eps", [0, EPS])
def test_unordered_distance_is_the_best_permutation_of_pot_values(rng, eps):
    P, Q, ground = weights(rng, 6, 3), weights(rng, 6, 3), rng.random((6, 6))
    table = np.array([[ot.solve(ground, p, q, reg=eps or None, tol=1e-12).value for q in Q] for p in P])
    best = min(itertools.permutations(range(3)), key=lambda order: table[range(3), order].sum())
    match = tot.match_sets(P, Q, ground, eps=eps, debias=False)
    assert tuple(match.order.tolist()) == best
    assert_allclose(match.distance, table[range(3), best].sum(), atol=1e-8)


def test_gradients_of_a_euclidean_cost_match_geomloss(rng):
    x, y, a, b = inputs = leaves(rng.random((5, 2)), rng.random((7, 2)), weights(rng, 5), weights(rng, 7))
    ours = tot.solve(tot.pairwise_cost([x, y], power=1), [a, b], eps=EPS).value
    theirs = geomloss.SamplesLoss(p=1, blur=EPS, scaling=0.998, debias=False)(a / a.sum(), x, b / b.sum(), y)
    for found, expected in zip(torch.autograd.grad(ours, inputs), torch.autograd.grad(theirs, inputs)):
        assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("sizes", [(4, 6, 5), (3, 4, 2, 5)])
def test_point_gradients_match_ott_with_an_empty_bin(rng, jax_float64, sizes):
    points, marginals = [rng.random((n, 2)) for n in sizes], [weights(rng, n) for n in sizes]
    marginals[1] = np.r_[0, weights(rng, sizes[1] - 1)]

    def their_value(points, marginals):
        return MMSinkhorn(threshold=1e-11)(points, marginals, epsilon=EPS).ent_reg_cost

    value, gradients = jax.jit(jax.value_and_grad(their_value))(points, marginals)
    inputs = leaves(*points)
    ours = tot.solve(tot.pairwise_cost(inputs), marginals, eps=EPS).entropic_value
    assert_allclose(ours.item(), value, atol=1e-8)
    for found, expected in zip(torch.autograd.grad(ours, inputs), gradients):
        assert_allclose(found, expected, atol=1e-7)


def test_grid_matches_ott(rng, jax_float64):
    shape, spacing = (3, 5), 0.25
    a, b = weights(rng, 15, 2)
    geometry = Grid(x=[spacing * jax.numpy.arange(n) for n in shape], epsilon=EPS)
    theirs = jax.jit(lambda a, b: linear.solve(geometry, a, b, threshold=1e-11).reg_ot_cost)(a, b)
    assert_allclose(tot.solve(tot.Grid(shape, spacing=spacing), [a, b], eps=EPS).value, theirs, atol=1e-8)
