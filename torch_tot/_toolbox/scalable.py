"""`is_scalable`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.recompute import recompute
from .._base.tensors import floating_dtype, unpack
from .._base.transforms import eager_only
from .nonnegative import Nonnegative, read_nonnegative
from .pattern import supports_a_plan

# A weight is off by this many spacings of its dtype, once it has been rounded and divided by a rounded sum.
_ROUNDINGS = 2


@eager_only
def is_scalable(tensor: ArrayLike, marginals: Sequence[ArrayLike | None]) -> Tensor:
    """Whether finite factors along the axes can give a nonnegative tensor these marginals: a bool tensor, `batch`.

    That holds exactly when some plan with these marginals has the tensor's zeros and no others, empty bins left out.
    A tensor without zeros always passes. One with zeros takes a linear program on the CPU, with an unknown for each
    positive entry, within `tot.limits.lp_entries`.

    The weights count as known to a share of 1e-9, or to the rounding of their dtype if that is coarser. Separate blocks
    of the tensor need to balance only that well, and marginals that close to forcing a positive entry to zero fail.
    With zeros, the verdict can be wrong either way if weights of one problem are over 1e9 apart.

    Args:
        tensor: Nonnegative, `(*batch, n_1, ..., n_d)`.
        marginals: `d >= 2` histograms `(*batch, n_k)` of one common mass, where `None` is uniform.

    Example:
        >>> import torch_tot as tot
        >>> triangle = [[1, 1], [0, 1]]
        >>> tot.is_scalable(triangle, [[2, 1], [1, 2]]), tot.is_scalable(triangle, [[1, 1], [1, 1]])
        (tensor(True), tensor(False))
    """
    given = read_nonnegative(tensor, marginals, "tensor")
    return scalable_items(given, marginals).reshape(given.inputs.batch)


def scalable_items(given: Nonnegative, marginals: Sequence[Any]) -> Tensor:
    """`is_scalable` on a flat batch. `marginals` are the user's own, for their dtypes."""
    spacing = max(torch.finfo(floating_dtype(marginal) or given.weights.dtype).eps for marginal in marginals)
    return recompute(partial(_decide, _ROUNDINGS * spacing), given.tensor > 0, given.weights.detach())[0]


def _decide(rounding: float, pattern: Tensor, weights: Tensor) -> list[Tensor]:
    verdicts = pattern.flatten(1).all(1)
    for item in (~verdicts).nonzero()[:, 0].tolist():
        marginals = [marginal.numpy() for marginal in unpack(weights[item].cpu().double(), pattern.shape[1:])]
        verdicts[item] = bool(supports_a_plan(pattern[item].cpu().numpy(), marginals, rounding))
    return [verdicts]
