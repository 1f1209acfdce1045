"""Checking and normalising histograms."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.arrays import array_if_small, tensor_of
from .._base.recompute import recompute
from .._base.tensors import to_host
from .._base.transforms import has_tangents, is_transformed
from .._problem.masses import LIGHTEST, SLACK, has_negligible_weights

# How far from 1 a sum of half-precision weights may be without `normalize=True`.
_HALF_SLACK = 2e-2
# Sums within this factor of 1 can be divided by, and differentiated, without overflow.
_MODERATE = 1e10

Namer = Callable[[int, int], str]
"""Words for the histogram at a flat batch item and a row, as the user wrote it."""


class Remedies(NamedTuple):
    """What an error offers for a histogram without mass, and for one that does not sum to 1."""

    if_empty: str = ""
    if_unnormalized: str = "Pass normalize=True to accept counts, or rho to transport unequal mass."


USUAL_REMEDIES = Remedies()


def slack(dtype: torch.dtype | None) -> float:
    """How far from 1 a histogram that arrived in `dtype` may sum."""
    return _HALF_SLACK if dtype is not None and dtype.itemsize < 4 else SLACK


def normalized(raw: Tensor, slacks: Sequence[float] | None, name: Namer, remedies: Remedies = USUAL_REMEDIES) -> Tensor:
    """Check histograms `(batch, rows, bins)` or `(batch, bins)`, and divide each by its sum.

    Without `slacks`, any positive sum will do.
    """
    if (weights := normalized_if_ordinary(raw, slacks)) is not None:
        return weights
    if raw.ndim == 2:
        return normalized(raw[:, None], slacks, name, remedies).squeeze(1)
    (divisor, negligible) = recompute(lambda plain: _check(plain, slacks, name, remedies), raw.detach())
    scaled = raw / divisor - negligible
    return scaled / scaled.sum(-1, keepdim=True)


def normalized_vjp(raw: Tensor, weights: Tensor, gradient: Tensor) -> Tensor:
    """The gradient in `raw`, given that in the `weights` that `normalized` made of it."""
    given, unit, slopes = map(array_if_small, (raw, weights, gradient))
    return tensor_of((slopes - (slopes * unit).sum(-1)[..., None]) / given.sum(-1)[..., None])


def checked(raw: Tensor, name: Namer) -> Tensor:
    """Histograms `(batch, rows, bins)` of any mass, none included, once they are known to be nonnegative and finite."""
    numbers = array_if_small(raw.detach())
    if not (numbers.min() >= 0 and math.isfinite(numbers.sum())):
        plain = raw.detach()
        for item, row in (~((plain.amin(-1) >= 0) & plain.sum(-1).isfinite())).nonzero()[:1].tolist():
            raise ValueError(f"{name(item, row)} {_fault(plain[item, row], None, USUAL_REMEDIES)}")
    return raw


def normalized_if_ordinary(raw: Tensor, slacks: Sequence[float] | None) -> Tensor | None:
    """`normalized`, if a quick test finds nothing to refuse, to rescale or to drop."""
    if not raw.is_cpu or not raw.numel() or is_transformed() or has_tangents([raw]):
        return None
    numbers = array_if_small(raw)
    sums = numbers.sum(-1)[..., None]
    least, most = (_MODERATE**-1, _MODERATE) if slacks is None else (1 - min(slacks), 1 + min(slacks))
    totals = to_host(sums)
    if not least < totals.min() <= totals.max() < most or has_negligible_weights(weights := numbers / sums, raw.dtype):
        return None
    return tensor_of(weights)


def _check(raw: Tensor, slacks: Sequence[float] | None, name: Namer, remedies: Remedies) -> tuple[Tensor, Tensor]:
    """A divisor that brings each histogram near 1 without overflow, and its negligible weights after that division."""
    peak = raw.amax(-1, keepdim=True)
    scaled = raw / peak
    good = (raw.amin(-1) >= 0) & (scaled.sum(-1) >= 1)
    if slacks is not None:
        good &= (raw.sum(-1) - 1).abs_() <= raw.new_tensor(slacks)
    if not good.all():
        item, row = (~good).nonzero()[0].tolist()
        fault = _fault(raw[item, row], None if slacks is None else slacks[row], remedies)
        raise ValueError(f"{name(item, row)} {fault}")
    return peak, scaled.masked_fill_(scaled >= LIGHTEST[raw.dtype], 0)


def _fault(weights: Tensor, allowed: float | None, remedies: Remedies) -> str:
    if not weights.isfinite().all():
        index = int((~weights.isfinite()).nonzero()[0])
        return f"has {'NaN' if weights[index].isnan() else 'an infinite weight'} in bin {index}; expected a number."
    if weights.min() < 0:
        return (
            f"has a negative weight ({weights.min():.3g} in bin {int(weights.argmin())}); expected weights >= 0. "
            "If these are logits, apply softmax first."
        )
    if not weights.any():
        return f"is all zeros; expected some mass. {remedies.if_empty}".strip()
    if allowed is None:
        return "has a mass that overflows; expected a finite sum."
    return f"sums to {weights.sum():.6g}; expected 1 within {allowed:g}. {remedies.if_unnormalized}"
