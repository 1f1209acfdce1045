"""The inverse of a symmetric kernel between the occupied bins, which preconditions the adjoint's step in the scaling.

The inverse of the whole kernel is separable like the kernel. A source at each empty bin then holds the result at 0
there, as in the capacitance matrix method.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._base.limits import limits
from ...._problem.barycenter import BarycenterProblem
from .linear import MOST_UNKNOWNS

# Plain sweeps cope with a kernel that passes more than this share of any detail.
_LARGEST_GAIN = 2e-3
# Under a gain of so many roundings, the inverse magnifies those too much.
_LEAST_ROUNDINGS = 1e7


class Deconvolution(NamedTuple):
    """It takes the scaling's conditions, which are over the `row_sums`, to the change that would meet them.

    Attributes:
        inverses: For each axis from the last to the first, `(batch or 1, size, size)`.
        empty_bins: `(batch, 1, most)`, padded with others.
        capacitance: `(batch, most, most)`, from values at those bins to the sources that cancel them.
    """

    row_sums: Tensor
    inverses: list[Tensor]
    empty_bins: Tensor
    capacitance: Tensor

    def __call__(self, conditions: Tensor) -> Tensor:
        """For vectors `(batch, 1, n)`."""
        free = self._of_all_bins(conditions * self.row_sums)
        if not self.empty_bins.shape[2]:
            return free
        sources = free.gather(2, self.empty_bins) @ self.capacitance
        return free.sub_(self._of_all_bins(torch.zeros_like(free).scatter_(2, self.empty_bins, sources)))

    def _of_all_bins(self, values: Tensor) -> Tensor:
        for inverse in self.inverses:
            values = inverse @ values.view(len(values), -1, inverse.shape[1]).mT
        return values.view(len(values), 1, -1)


def deconvolution_of(problem: BarycenterProblem, is_empty: Tensor) -> Deconvolution | None:
    """That for the bins `(batch, 1, n)` that are not empty; `None` where it would not pay."""
    if not (problem.debias and problem.is_symmetric):
        return None
    if not _LEAST_ROUNDINGS * torch.finfo(problem.weights.dtype).eps < problem.least_gain < _LARGEST_GAIN:
        return None
    most, sizes = int(is_empty.sum(2).max()), [logits.shape[1] for logits in problem.logits]
    products_of_a_convolution = problem.histograms[0].numel() * sum(sizes)
    if most**2 > min(products_of_a_convolution, MOST_UNKNOWNS**2, limits.work_entries // len(is_empty)):
        return None
    inverses = [torch.linalg.inv_ex(logits.exp()).inverse for logits in reversed(problem.logits)]
    counts, empty_bins = is_empty.to(problem.weights.dtype).topk(most)
    items, cells, between = (
        torch.arange(len(counts), device=counts.device)[:, None, None],
        empty_bins,
        counts.mT * counts,
    )
    for inverse in inverses:
        own, cells = cells % inverse.shape[1], cells // inverse.shape[1]
        between = between * inverse[items % len(inverse), own.mT, own]
    capacitance = torch.linalg.inv_ex(between + (1 - counts[:, 0]).diag_embed()).inverse * counts
    return Deconvolution(problem.row_sums, inverses, empty_bins, capacitance)
