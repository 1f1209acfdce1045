"""The compiled core's reading of the rows between two clouds, on tensors."""

import numpy as np
import torch
from torch import Tensor

from ..._base.logspace import is_zero
from ..._base.tensors import NUMPY_DTYPES
from ..._costs.markov.transitions import CloudRows
from .loading import as_array, load, threads

# With fewer pairs in a problem, sorting its points takes longer than PyTorch takes to write out its rows.
_LEAST_PAIRS = 2**16
# In more dimensions, the differences of coordinates take longer than PyTorch's matrix product and its passes over it.
_MOST_DIMENSIONS = 32
# The bounds of tiles are widened by the rounding of their exponents, which must stay far from underflowing a sum.
_LARGEST_EXPONENT = 1e13


def read_rows(rows: CloudRows, values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor] | None:
    """For each problem, what `read_cloud_rows` gives; `None` if PyTorch is faster, or if some costs are huge.

    Without columns in `values`, the second result has the bin of each row's largest entry.
    """
    (_, height, dim), width = rows.sources.shape, rows.targets.shape[1]
    if dim > _MOST_DIMENSIONS or height * width < _LEAST_PAIRS:
        return None
    sources, targets, eps, logs, numbers = map(as_array, (rows.sources, rows.targets, rows.eps, rows.logs, values))
    is_occupied, precision = ~as_array(is_zero(rows.logs)), NUMPY_DTYPES[dtype]
    with np.errstate(over="ignore"):
        reach = np.square(np.abs(sources).max() + np.abs(targets).max()) * dim
        if not is_occupied.any(1).all() or not max(reach, reach ** (rows.power / 2)) / eps.min() < _LARGEST_EXPONENT:
            return None
    read = []
    for item, bins in enumerate(map(np.flatnonzero, is_occupied)):
        clouds, own_eps = (sources[item % len(sources)], targets[item % len(targets), bins]), eps[item % len(eps)]
        own = load().read_cloud_rows(
            clouds, logs[item, bins], numbers[item, bins], rows.power, float(own_eps), precision, threads()
        )
        read.append(own if values.shape[2] else own._replace(found=bins[own.found.astype(np.int64)]))
    first, second = (torch.from_numpy(np.stack(parts)) for parts in zip(*read))
    return first, second
