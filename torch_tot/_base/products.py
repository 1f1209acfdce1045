"""Outer products, and vector-matrix products in the forms that BLAS runs fastest."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor


def single_products_are_rounded() -> bool:
    """Whether PyTorch has been allowed to multiply float32 matrices in TF32 or bfloat16."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        return True  # It refuses to sum up a precision that was lowered for one backend.


def outer(combine: Callable[[Tensor, Tensor], Tensor], vectors: Sequence[Tensor]) -> Tensor:
    """The flattened outer sum or product of batches of vectors."""
    return reduce(lambda left, right: combine(left[:, :, None], right[:, None]).flatten(1), vectors)


def vector_matrix(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Row vectors `(batch, m)` times matrices `(batch or 1, m, n)`.

    In a batch, this is several times faster than matrices times column vectors.
    """
    if matrices.shape[0] > 1:
        return torch.bmm(vectors[:, None], matrices)[:, 0]
    return vectors @ matrices[0]
