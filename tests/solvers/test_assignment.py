"""The partial matching of a table with prices, against enumeration in exact arithmetic and against SciPy."""

import math
import random
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from tests import oracle
from torch_tot._backends.numba.loading import load, threads
from torch_tot._backends.scipy.assignment import best_order

INF, LARGEST = math.inf, sys.float_info.max


def on_the_core(table, row_prices, column_prices):
    api = load()
    sets = [
        api.SetSide(np.zeros((1, len(prices)), np.int64), prices[None], len(prices))
        for prices in (row_prices, column_prices)
    ]
    found = api.assign(table[None], *sets, threads())
    return found.order[0] if found.is_possible[0] else None


@pytest.fixture(params=[best_order, on_the_core])
def solver(request):
    return request.param


def exact_total(order, table, row_prices, column_prices):
    paid = [row_prices[row] if column < 0 else table[row, column] for row, column in enumerate(order)]
    paid += [price for column, price in enumerate(column_prices) if column not in order]
    return INF if INF in paid else sum(map(Fraction, paid))


# The amounts that stand beside ordinary ones.
RARE = {
    "none": [0.0],
    "infinite": [INF],
    "one huge": [1e18],
    "several huge": [1e18, 2e18, 3e30, -1e18, INF],
    "largest": [LARGEST, -LARGEST, LARGEST / 3, INF],
    "tiny": [1e-300, 5e-324, -1e-200, 1e200],
}


@pytest.mark.parametrize("rare", RARE)
@pytest.mark.parametrize("has_ties", [False, True])
def test_against_enumeration(solver, rare, has_ties):
    rng = random.Random(rare)

    def amounts(*shape):
        share = rng.choice([0, 0.2, 0.6, 1])
        ordinary = (lambda: rng.randint(-1, 2)) if has_ties else (lambda: rng.gauss(0, 1))
        drawn = [rng.choice(RARE[rare]) if rng.random() < share else ordinary() for _ in range(math.prod(shape))]
        return np.array(drawn, float).reshape(shape)

    for _ in range(120):
        rows, columns = rng.randint(0, 4), rng.randint(0, 4)
        problem = amounts(rows, columns), amounts(rows), amounts(columns)
        ways = list(oracle.partial_matchings(rows, columns))
        least, order = min(exact_total(way, *problem) for way in ways), solver(*problem)
        if least == INF:
            assert order is None
            continue
        assert tuple(order) in map(tuple, ways)
        # Rounding may hide a gain that is negligible beside the least of the amounts.
        sizes = np.abs(np.concatenate([part.ravel() for part in problem]))
        excess = exact_total(order.tolist(), *problem) - least
        assert excess == 0 or excess < 1e-6 * sizes[sizes > 0].min()


@pytest.mark.parametrize("huge", [1e9, 1e18, LARGEST])
@pytest.mark.parametrize("shape", [(40, 25), (33, 33), (9, 70)])
def test_huge_amounts_that_must_be_paid_leave_the_rest_its_digits(solver, huge, shape):
    rng = np.random.default_rng(0)
    table, is_masked = rng.random(shape), rng.random(shape) < 0.95
    # No matching's other entries add up to 100, so that stands for any larger number.
    moderate = np.where(is_masked, 100, table)
    best = moderate[linear_sum_assignment(moderate)].sum()
    order = solver(np.where(is_masked, huge, table), np.full(shape[0], huge), np.full(shape[1], huge))
    assert (order >= 0).sum() == min(shape)
    assert moderate[order >= 0, order[order >= 0]].sum() == pytest.approx(best, abs=1e-9)
