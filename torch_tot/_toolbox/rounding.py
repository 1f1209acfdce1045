"""`round_plan`: from a nearly feasible plan to a feasible one (Lemmas 3.5 and 3.6)."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.tensors import along, per_item, sum_except, unpack
from .._base.transforms import eager_only
from .nonnegative import read_nonnegative, shaped

# A bin short of its weight by fewer roundings than this is full, so a feasible plan keeps its zeros.
_NOISE = 4


@eager_only
def round_plan(plan: ArrayLike, marginals: Sequence[ArrayLike | None]) -> Tensor:
    """Move a nonnegative tensor onto exactly these marginals, changing it by at most `2·Σ_k ‖marginal_k − p_k‖₁` in L1.

    Each axis in turn shrinks its overfull slices; one outer product then supplies what is missing, which may put mass
    on any tuple. It takes a few passes over the tensor per axis. The map is piecewise smooth, and autograd
    differentiates it in the plan and the marginals.

    Args:
        plan: A nonnegative tensor `(*batch, n_1, ..., n_d)` of any mass.
        marginals: `d >= 2` histograms `(*batch, n_k)` of one common mass. `None` is uniform, with the mass of the
            others, or 1. Masses that differ within 1e-3 (2e-2 in half precision) are brought to their mean.

    Example:
        >>> import torch, torch_tot as tot
        >>> tot.round_plan(torch.tensor([[0.7, 0.0], [0.0, 0.3]]), [None, None])
        tensor([[0.5000, 0.0000],
                [0.0000, 0.5000]])
    """
    given = read_nonnegative(plan, marginals, "plan")
    return shaped(rounded(given.tensor, given.weights * per_item(given.mass, given.weights)), given.inputs)


def rounded(plan: Tensor, marginals: Tensor) -> Tensor:
    """`round_plan` on a flat batch and packed marginals, all of one dtype."""
    targets, arithmetic = unpack(marginals, plan.shape[1:]), torch.finfo(plan.dtype)
    for axis, target in enumerate(targets):
        found = sum_except(plan, [axis])
        over = found > target
        # The slice of an empty bin is wiped even when it holds nothing, so that its derivative is the one-sided one.
        factor = torch.where(over | (target == 0), target / found.masked_fill(~over, 1), 1)
        plan = plan * along(factor, axis, len(targets))
    shares, totals = [], []
    for axis, target in enumerate(targets):
        deficit = target - sum_except(plan, [axis])
        deficit = deficit.masked_fill(deficit < _NOISE * arithmetic.eps * target, 0)
        totals.append(deficit.sum(1, keepdim=True))
        shares.append(along(deficit / totals[-1].clamp(min=arithmetic.tiny), axis, len(targets)))
    # The totals differ only by rounding. The least keeps every ratio of two of them, hence the gradient, bounded.
    missing = per_item(torch.cat(totals, 1).amin(1), plan)
    return torch.addcmul(plan, missing * shares[0], reduce(torch.mul, shares[1:]))
