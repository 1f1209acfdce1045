"""The subspaces of partial minimisation, and the rate that they guarantee (Theorem A.4)."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.aliases import ArrayLike
from .._base.checks import positive_number, real_number
from .._base.tensors import as_tensor, common_device, floating_dtype, pack, working_dtype
from .._base.transforms import eager_only


@eager_only
def partial_minimization_bound(
    subspaces: Sequence[ArrayLike], *, condition: float, steps: int, norm: float = 2
) -> float:
    """The most that can be left of `f(start) − min f`, as a share, after `steps` of `partial_minimization`.

    With `d` subspaces it is `(1 − r/d)·(1 − r/(d−1))**(steps−1)`, where `r = c / (condition·ℓ**(2/norm − 1))`. `ℓ` is
    the most coordinates that one subspace involves, and `c` the least eigenvalue of the sum of the projections onto
    the subspaces. For blocks of coordinates, `ℓ` is the largest block and `c = 1`.

    Args:
        subspaces: As in `partial_minimization`.
        condition: The largest eigenvalue of the Hessian over its least, both taken over `{f <= f(start)}`.
        steps: The number of iterations.
        norm: As in `partial_minimization`.

    Example:
        >>> import torch, torch_tot as tot
        >>> round(tot.theory.partial_minimization_bound(torch.eye(4).split(2, 1), condition=2, steps=3), 6)
        0.1875
    """
    if positive_number(condition, "condition") < 1:
        raise ValueError(f"condition is {condition:g}; expected a ratio of eigenvalues, at least 1.")
    norm, steps, bases = read_norm(norm), read_count(steps, "steps", 0), read_subspaces(subspaces)
    coverage = float(torch.linalg.eigvalsh((bases @ bases.mT).sum(0))[0])
    involved = int(bases.any(2).sum(1).max())
    rate = coverage / (float(condition) * involved ** (2 / norm - 1))
    return 1.0 if steps == 0 else max(1 - rate / len(bases), 0) * max(1 - rate / (len(bases) - 1), 0) ** (steps - 1)


def read_norm(norm: Any) -> float:
    """The exponent of the norm that ranks the subspaces."""
    if not 1 <= real_number(norm, "norm") <= 2:
        raise ValueError(f"norm is {norm}; expected a number from 1 to 2.")
    return float(norm)


def read_count(count: Any, name: str, least: int) -> int:
    """`count` as an int, if it is an integer of at least `least`."""
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {count!r}.")
    if int(count) < least:
        raise ValueError(f"{name} is {count}; expected at least {least}.")
    return int(count)


def read_subspaces(subspaces: Any, start: Tensor | None = None) -> Tensor:
    """Orthonormal bases `(d, m, widest)` in working precision, padded with zero columns, that fit `start`."""
    if not isinstance(subspaces, list | tuple):
        raise TypeError(f"subspaces must be a list or tuple of matrices, not {type(subspaces).__name__}.")
    if len(subspaces) < 2:
        raise ValueError(f"subspaces has {len(subspaces)} entries; expected at least 2.")
    named = {f"subspaces[{index}]": matrix for index, matrix in enumerate(subspaces)}
    device = common_device({"start": start, **named})
    dtype, size = working_dtype(device), None if start is None else start.shape[-1]
    bases, spacing = [], torch.finfo(dtype).eps
    for name, value in named.items():
        matrix = as_tensor(value, name, device).detach().to(dtype)
        if matrix.ndim != 2 or len(matrix) != (size or len(matrix)):
            raise ValueError(
                f"{name} has shape {tuple(matrix.shape)}; expected a matrix ({size or 'm'}, k) whose columns span it."
            )
        if not (matrix.isfinite().all() and matrix.any()):
            raise ValueError(f"{name} is zero, or has NaN or an infinity; expected finite columns that span something.")
        size, spacing = len(matrix), max(spacing, torch.finfo(floating_dtype(value) or dtype).eps)
        bases.append(_orthonormal(matrix, spacing))
    spanned = _orthonormal(torch.cat(bases, 1), spacing).shape[1]
    if spanned != size:
        raise ValueError(f"The subspaces together span {spanned} dimensions; expected all {size}.")
    return pack(bases).transpose(0, 1)


def _orthonormal(matrix: Tensor, spacing: float) -> Tensor:
    """A basis of the columns' span, whatever their lengths, with exact zeros in the rows that they leave out."""
    scaled = matrix / matrix.abs().amax(0).clamp(min=torch.finfo(matrix.dtype).tiny)
    # On the CPU, since Apple's MPS lacks the decomposition.
    vectors, values, _ = (part.to(matrix.device) for part in torch.linalg.svd(scaled.cpu(), full_matrices=False))
    noise = spacing * torch.linalg.matrix_norm(scaled) + max(matrix.shape) * torch.finfo(matrix.dtype).eps * values[0]
    return vectors[:, values > noise] * matrix.any(1, keepdim=True)
