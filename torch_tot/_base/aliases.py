"""The types in public signatures."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from torch import Tensor

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any]
"""A tensor, an array or nested lists of numbers."""
Scalar: TypeAlias = float | Tensor
"""A number or a one-element tensor."""
Rho: TypeAlias = Scalar | Sequence[Scalar] | None
"""One price for all marginals, or one for each."""
Prices: TypeAlias = float | Tensor | np.ndarray | Sequence[float | ArrayLike] | None
"""One price for both sets, or one for each."""

Method: TypeAlias = Literal["auto", "sinkhorn", "greedy", "newton"]
Grad: TypeAlias = Literal["implicit", "unroll"]
OnFailure: TypeAlias = Literal["warn", "raise", "ignore"]
NanPolicy: TypeAlias = Literal["raise", "propagate"]
Combine: TypeAlias = Literal["sum", "max", "none"]
Reduction: TypeAlias = Literal["mean", "sum", "none"]
Output: TypeAlias = Literal["value", "entropic_value", "transport_cost", "plan", "log_plan"]
Graph: TypeAlias = Literal["complete", "chain", "cycle", "star"]
MetricFunction: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From clouds `(..., n, dim)` and `(..., m, dim)` to their distances `(..., n, m)`."""
Metric: TypeAlias = Literal["euclidean", "cosine"] | MetricFunction
