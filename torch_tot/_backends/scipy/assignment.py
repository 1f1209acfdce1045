"""The partial matching of least total by SciPy's `linear_sum_assignment`, for numbers of any sizes."""

import math
from typing import NamedTuple

import numpy as np

from ..constants import HUGE, UNMATCHED

# Floats resolve a matching whose largest amount is at most this many times its least. Half of the digits are left.
_WIDEST_RATIO = 2.0**26


class _Amounts(NamedTuple):
    """What each pair costs, and each row and each column that stays alone. There are no more rows than columns."""

    table: np.ndarray
    row_prices: np.ndarray
    column_prices: np.ndarray

    def paid(self, order: np.ndarray) -> np.ndarray:
        """All that a matching pays."""
        rows = np.flatnonzero(order >= 0)
        alone = self.row_prices[order < 0], np.delete(self.column_prices, order[rows])
        return np.concatenate([self.table[rows, order[rows]], *alone])


def best_order(table: np.ndarray, row_prices: np.ndarray, column_prices: np.ndarray) -> np.ndarray | None:
    """For each row a column or `UNMATCHED`, at the least total with the prices of those left alone.

    `+inf` rules a pair out, or demands a partner. The result is `None` if no total is finite.
    """
    rows, columns = table.shape
    if rows > columns:
        turned = best_order(table.T, column_prices, row_prices)
        if turned is None:
            return None
        order = np.full(rows, UNMATCHED)
        order[turned[turned >= 0]] = np.flatnonzero(turned >= 0)
        return order
    if rows == columns and (np.isinf(row_prices).all() or np.isinf(column_prices).all()):
        row_prices, column_prices = np.full(rows, math.inf), np.zeros(columns)
    amounts = _Amounts(*(np.asarray(part, np.float64) for part in (table, row_prices, column_prices)))
    found = _in_floats(amounts)
    return _digit_by_digit(amounts) if found is None else found


def _assign(amounts: _Amounts) -> np.ndarray | None:
    """The matching, to the rounding of the largest amount that it meets. The columns' prices must be finite."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only needed here.

    # A row that stays alone still takes a column, of which there are enough, and leaves that one's price to be paid.
    paired = amounts.table - amounts.column_prices
    try:
        rows, columns = linear_sum_assignment(np.minimum(paired, amounts.row_prices[:, None]))
    except ValueError:
        return None
    return np.where(paired[rows, columns] <= amounts.row_prices, columns, UNMATCHED)


def _in_floats(amounts: _Amounts) -> np.ndarray | None:
    """The matching in one solve; `None` if there is none, or if large amounts may have rounded small ones away."""
    sizes = np.abs(amounts.column_prices)
    if not len(sizes) or sizes.max() >= HUGE or min(part.min(initial=0) for part in amounts) <= -HUGE:
        return None
    # Every matching leaves equally many more columns than rows alone, so a common price can move over to the rows.
    common = amounts.column_prices[sizes.argmin()]
    shifted = _Amounts(amounts.table, amounts.row_prices + common, amounts.column_prices - common)
    order = _assign(shifted)
    if order is None:
        return None
    rewards = [part[part < 0] for part in amounts]
    largest = np.abs(np.concatenate([shifted.paid(order), shifted.column_prices, *rewards])).max()
    at_stake = np.abs(np.concatenate([amounts.paid(order), *rewards]))
    return order if largest / _WIDEST_RATIO <= at_stake[at_stake > 0].min(initial=HUGE / _WIDEST_RATIO) else None


def _digit_by_digit(amounts: _Amounts) -> np.ndarray | None:
    """The exact matching, by scaling: each stage adds the next bits of all amounts to the last one's reduced costs.

    Those are whole numbers, small enough for floats to add exactly. The current matching has no reduced cost, so one
    beyond the `ceiling` is more than all later bits can make up for, and is cut off there.
    """
    count = sum(amounts.table.shape) + 1
    bits = 50 - 2 * count.bit_length()
    ceiling = count * 2.0 ** (bits + 1)
    rests = [np.where(np.isinf(part), 0.0, part) for part in amounts]
    reduced = [np.where(np.isinf(part), math.inf, 0.0) for part in amounts]
    reduced[2], unit = np.minimum(reduced[2], 1.0), math.inf
    while True:
        largest = max(np.abs(rest).max(initial=0) for rest in rests)
        coarser, unit = unit, max(math.ldexp(1.0, math.frexp(largest)[1] - bits), math.ulp(0.0))
        digits = [np.trunc(rest / unit) for rest in rests]
        rests = [rest - unit * own for rest, own in zip(rests, digits)]
        scaled = [part * min(coarser / unit, ceiling) for part in reduced]
        stage = _Amounts(*(np.where(s < math.inf, np.minimum(s, ceiling), s) + own for s, own in zip(scaled, digits)))
        order = _assign(stage)
        if order is None or np.isinf(amounts.paid(order)).any():
            return None
        if not any(rest.any() for rest in rests):
            return order
        reduced = list(_reduced(stage, order))


def _reduced(amounts: _Amounts, order: np.ndarray) -> _Amounts:
    """What the duals of the best matching leave of each amount. SciPy keeps its own, so Bellman and Ford find them."""
    table, rows = amounts.table, np.flatnonzero(order >= 0)
    row_duals, column_duals = amounts.row_prices.copy(), amounts.column_prices
    row_duals[rows] = table[rows, order[rows]] - column_duals[order[rows]]
    changed = np.arange(len(order))
    while len(changed):
        column_duals = np.minimum(column_duals, (table[changed] - row_duals[changed, None]).min(0))
        tight = table[rows, order[rows]] - column_duals[order[rows]]
        changed, row_duals[rows] = rows[tight > row_duals[rows]], tight
    return _Amounts(
        table - row_duals[:, None] - column_duals, amounts.row_prices - row_duals, amounts.column_prices - column_duals
    )
