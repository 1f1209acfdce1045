"""Checking the numbers in `eps` and `rho`."""

import math

from torch import Tensor

from .._backends.options import Options
from .._base.checks import positive_number


def check_eps(eps: Tensor, *, is_mapped: bool = False) -> bool:
    """Refuse a bad number in a flat batch of `eps`, and say whether it is 0.

    One that `vmap` varies must be positive.
    """
    numbers = eps.tolist()
    for number in numbers:
        positive_number(number, "eps, which vmap varies," if is_mapped else "eps", or_zero=not is_mapped)
    return numbers[0] == 0


def check_rho(rho: Tensor, options: Options, *, exact: bool) -> None:
    """Refuse a bad number in `(batch, 1 or marginals)`, and options that have no use for `rho`."""
    if exact or options.method == "greedy":
        what, remedy = ("eps=0", "Use eps > 0") if exact else ('method="greedy"', 'Use method="auto"')
        raise ValueError(f"rho is given, but {what} solves balanced problems alone. {remedy}, or leave rho out.")
    for prices in rho.tolist():
        for axis, price in enumerate(prices):
            check_price(price, f"rho[{axis}]" if len(prices) > 1 else "rho")


def check_price(price: float, name: str) -> None:
    """Refuse one entry of `rho` that is NaN or negative."""
    if not price >= 0:
        arrived = "NaN" if math.isnan(price) else f"negative ({price:g})"
        raise ValueError(f"{name} is {arrived}; expected a number >= 0, or inf for a constraint.")
