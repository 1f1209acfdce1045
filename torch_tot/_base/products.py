"""Outer products, and vector-matrix products in the forms that BLAS runs fastest."""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

# From this many entries, a single product is worth dividing among the threads.
_PARALLEL = 2**18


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
    matrix = matrices[0]
    if vectors.shape[0] > 1 or matrix.numel() < _PARALLEL or not matrix.is_cpu:
        return vectors @ matrix
    # BLAS gives one vector one thread, but a batch gets them all. Each takes a contiguous block of the matrix.
    by_rows = matrix.stride(1) == 1
    length = matrix.shape[0 if by_rows else 1]
    parts = min(torch.get_num_threads(), length)
    most = length - length % parts
    if by_rows:
        found = torch.bmm(vectors[:, :most].reshape(parts, 1, -1), matrix[:most].unflatten(0, (parts, -1))).sum(0)
        return found if most == length else found.addmm_(vectors[:, most:], matrix[most:])
    found = torch.bmm(vectors.expand(parts, 1, -1), matrix.mT[:most].unflatten(0, (parts, -1)).mT).view(1, most)
    return found if most == length else torch.cat([found, vectors @ matrix[:, most:]], 1)
