"""What debiasing asks of `rho` and of a cost matrix."""

import math
import warnings

from torch import Tensor

from ..._base.errors import frames_to_caller

# Differences under this share of a matrix's largest entry count as rounding, even in half precision.
_ROUNDING = 1e-2


def check_rho_for_debias(rho: Tensor) -> None:
    """Refuse prices `(batch, 2)` under which a member has no distance of 0 to itself."""
    for prices in rho.tolist():
        if not 0 < prices[0] == prices[1] < math.inf:
            raise ValueError(
                f"rho is {prices[0]:g} for one side and {prices[1]:g} for the other, but debias=True needs one finite, "
                "positive rho for both. Pass one such number, or debias=False."
            )


def warn_of_unrelated_bins(matrices: Tensor) -> None:
    """Warn of square matrices that are neither symmetric nor constant on their diagonal.

    Bin `i` of the rows is then not bin `i` of the columns, and the self terms mean nothing.
    """
    diagonals = matrices.diagonal(dim1=-2, dim2=-1)
    if not diagonals.any():
        return
    finite, diagonals = matrices.float().nan_to_num(0, 0, 0), diagonals.float().nan_to_num(0, 0, 0)
    rounding = _ROUNDING * finite.abs().amax((-2, -1))
    is_uneven = diagonals.amax(-1) - diagonals.amin(-1) > rounding
    if (is_uneven & ((finite - finite.mT).abs().amax((-2, -1)) > rounding)).any():
        warnings.warn(
            "debias=True sets each histogram against itself, and so takes a square cost to be between the same bins. "
            "But this one is not symmetric and its diagonal is not 0, so its rows and its columns seem to be different "
            "things, and equal histograms will get a distance of 0 all the same. Pass the bins' positions as "
            "tot.Points(x, y), or debias=False.",
            UserWarning,
            frames_to_caller(),
        )
