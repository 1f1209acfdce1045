"""Random distances and matchings as training meets them, and their checks: any units, near copies, any price."""

import math
import random
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch

import torch_tot as tot
from tests import oracle, slopes
from tests.draws import accuracy_of, histograms, loose_tol


@dataclass
class Comparison:
    """Two histograms, on the `clouds` or on the bins of one `cost`. They are near copies at this `offset`, if any."""

    kind: str
    cost: object
    clouds: list
    marginals: list
    eps: float
    size: float
    tol: float | None
    rho: float | None
    offset: float | None


def squared_distances(x, y):
    return (x[:, None] - y).square().sum(-1)


def draw_comparison(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    dtype, unit = rng.choice([torch.float32] * 2 + [torch.float64]), 10 ** rng.uniform(-6, 6)
    kind, offset = rng.choice(["grid", "matrix", "points"]), rng.choice([None, 10 ** rng.uniform(-3.5, -1)])
    # The largest sizes take the routes of large problems: distances by a product, and a grid without its matrix.
    is_large = rng.random() < 0.05
    shape = (15, 14) if is_large else [rng.randint(2, 6) for _ in range(rng.randint(1, 2))]
    count, dim = (40, 12) if is_large else (rng.randint(2, 30), rng.choice([1, 2, 3, 12]))
    count = math.prod(shape) if kind == "grid" else count
    x, y = unit * torch.randn(2, count, dim, dtype=torch.float64)
    p, q = (histograms(rng, (count,), torch.float64) for _ in range(2))
    if offset and kind == "points":
        y, q = x + offset * y[: rng.choice([1, count])], p
    elif offset:
        q = p * (offset * torch.randn(count)).exp()
    clouds = [cloud.to(dtype).requires_grad_() for cloud in (x, y) if kind == "points"]
    marginals = [(own / own.sum()).to(dtype).requires_grad_() for own in (p, q)]
    if kind == "grid":
        cost, size = tot.Grid(shape, spacing=unit), unit**2 * sum((side - 1) ** 2 for side in shape)
    else:
        cost = tot.Points(*clouds) if clouds else squared_distances(x, x).to(dtype)
        size = float(squared_distances(x, y if clouds else x).detach().max())
    eps = size * 10 ** rng.choice([rng.uniform(-3, 0), rng.uniform(-1, 6)])
    rho = rng.choice([None] * 3 + [max(eps, size) * 10 ** rng.uniform(-1, 2)])
    return Comparison(kind, cost, clouds, marginals, eps, size, rng.choice([None, None, loose_tol(rng)]), rho, offset)


def optimum_of(cost, marginals, eps, rho):
    prices = None if rho is None else [rho, rho]
    with tot.backend("auto"):
        start = tot.solve(cost, marginals, eps=eps, rho=prices, on_failure="ignore").potentials
    return slopes.optimum(cost.numpy(), [p.numpy() for p in marginals], eps, prices, [f.numpy() for f in start])


def check_comparison(seed):
    """A debiased value and all its slopes, against the three terms' optima. Near copies must keep a leading digit."""
    case = draw_comparison(seed)
    eps = torch.tensor(case.eps, dtype=torch.float64, requires_grad=seed % 2 == 0)
    try:
        value = tot.distance(*case.marginals, case.cost, eps=eps, rho=case.rho, tol=case.tol, on_failure="raise")
    except tot.ConvergenceError:
        return "FAILED to converge"
    found = torch.autograd.grad(value, [*case.marginals, *case.clouds, *[eps] * eps.requires_grad])
    found, (p, q) = [slope.double().numpy() for slope in found], (own.detach().double() for own in case.marginals)
    if case.clouds:
        x, y = clouds = [cloud.detach().double().requires_grad_() for cloud in case.clouds]
        costs = [squared_distances(*ends) for ends in ((x, y), (x, x), (y, y))]
    else:
        costs = [case.cost.dense(dtype=torch.float64) if case.kind == "grid" else case.cost.double()] * 3
    terms = [optimum_of(cost.detach(), ends, case.eps, case.rho) for cost, ends in zip(costs, ([p, q], [p, p], [q, q]))]
    if None in terms:
        return "converged, without a reference for its slopes"
    factors, share, resolution = (1, -0.5, -0.5), 0.1 if case.offset else 0.01, torch.finfo(value.dtype).eps
    # Under `rho` the definition adds `eps/2` times the square of the masses' difference.
    excess = 0 if case.rho is None else float(p.sum() - q.sum())
    expected = np.dot(factors, [term.value for term in terms]) + case.eps * excess**2 / 2
    rounding = 1e-13 * (case.size + case.eps + (case.rho or 0))
    slopes.assert_slopes(value.item(), expected, rounding, "the value", share)
    for axis, weights in enumerate((p.numpy(), q.numpy())):
        cross, own = terms[0], terms[1 + axis]
        expected = cross.in_marginals[axis] - sum(own.in_marginals) / 2 + (1 - 2 * axis) * case.eps * excess
        allowed = accuracy_of(value.dtype, case.tol) * cross.sensitivities[axis] * (case.offset or 1)
        allowed += rounding + 4 * resolution * (np.nanmax(abs(expected)) + case.size * (case.offset or 1))
        slopes.assert_slopes_in_marginal(found[axis], expected, allowed, weights, is_centred=not case.rho, share=share)
    if case.clouds:
        plans = [factor * torch.from_numpy(term.plan) for factor, term in zip(factors, terms)]
        for own, expected in zip(found[2:], torch.autograd.grad(costs, clouds, plans)):
            slopes.assert_slopes(own, expected.numpy(), 1e-12 * math.sqrt(case.size), "a cloud's slope", share)
    if eps.requires_grad:
        expected = np.dot(factors, [term.in_eps for term in terms]) + excess**2 / 2
        # It is a difference of three KL terms, and may be 0 by chance.
        allowed = 1e-13 + share * abs(value.item()) / case.eps * min(case.size / case.eps, 1)
        slopes.assert_slopes(found[-1], expected, allowed, "the slope in eps", share)
    return "converged"


def draw_price(rng, dtype, size):
    """From well under a pair's cost to the dtype's largest."""
    largest = torch.finfo(dtype).max
    huge = min(size * 10 ** rng.uniform(3, 20), largest), 10 ** rng.uniform(20, math.log10(largest) - 1e-3), largest
    return torch.tensor(rng.choice([size * 10 ** rng.uniform(-2, 1), rng.choice(huge)]), dtype=dtype)


def check_prices(seed):
    """The matching must be the cheapest of all partial ones, in exact arithmetic on a table of the pairs' distances."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    dtype, unit = rng.choice([torch.float32, torch.float64]), 10 ** rng.uniform(-6, 6)
    # Members of many bins are solved roughly at first.
    bins, counts = rng.choice([rng.randint(2, 12)] * 19 + [200]), [rng.randint(1, 4) for _ in range(2)]
    points = unit * torch.rand(bins, 2, dtype=torch.float64)
    cost, size = squared_distances(points, points).to(dtype), unit**2
    sets = [histograms(rng, (count, bins), dtype) for count in counts]
    prices = [draw_price(rng, dtype, size)] * 2 if rng.random() < 0.5 else [draw_price(rng, dtype, size) for _ in sets]
    options = {"eps": rng.choice([0, size * 10 ** rng.uniform(-2, 3)]), "debias": rng.random() < 0.5}
    leaves = [price.clone().requires_grad_() for price in prices]
    matching = tot.match_sets(*sets, cost, unmatched=tuple(leaves), on_failure="ignore", **options)
    if not matching.converged:
        return "FAILED to converge"
    with tot.backend("auto"):
        first, second = (members.double() for members in sets)
        table = tot.distance(first[:, None], second, cost.double(), normalize=True, **options).tolist()

    def alone(order):
        return [count - sum(partner >= 0 for partner in order) for count in counts]

    def total(order):
        paid = sum(Fraction(table[own][partner]) for own, partner in enumerate(order) if partner >= 0)
        return paid + sum(Fraction(price.item()) * count for price, count in zip(prices, alone(order)))

    order, least = matching.order.tolist(), min(map(total, oracle.partial_matchings(*counts)))
    allowed = 30 * accuracy_of(dtype, None) * size
    assert total(order) - least <= allowed, "another matching is cheaper"
    if least <= Fraction(torch.finfo(dtype).max) * Fraction(999, 1000):
        assert abs(matching.distance.item() - float(least)) <= allowed + 4 * torch.finfo(dtype).eps * float(least)
        assert [slope.item() for slope in torch.autograd.grad(matching.distance, leaves)] == alone(order)
    else:
        assert matching.distance.item() >= 0.99 * torch.finfo(dtype).max
    return "converged"
