"""The sum of small tensors that broadcast to a large one, written and differentiated in about one pass over that."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._base.pages import fresh_array
from .._base.transforms import is_transformed

# So many entries of the sum stay in cache from one term to the next.
_SLAB = 2**20


def broadcast_sum(terms: Sequence[Tensor]) -> Tensor:
    """The sum of tensors of one dtype and one number of axes."""
    shape = _shape_of(terms)
    if len(terms) == 1 or math.prod(shape) < _SLAB or len(shape) < 2:
        return reduce(torch.add, terms)
    # The terms that lack the longest axis add up to something small, and so do those that lack the next.
    first, second = sorted(range(len(shape)), key=lambda axis: -shape[axis])[:2]
    without_first = [term for term in terms if term.shape[first] < shape[first]]
    others = [term for term in terms if term.shape[first] == shape[first]]
    without_second = [term for term in others if term.shape[second] < shape[second]]
    with_both = [term for term in others if term.shape[second] == shape[second]]
    parts = [broadcast_sum(group) for group in (without_first, without_second) if group]
    parts += [reduce(torch.add, with_both)] if with_both else []
    is_traced = is_transformed() or torch.compiler.is_compiling() or torch.jit.is_tracing()
    if len(parts) == 1 or is_traced or not parts[0].is_cpu or any(type(part) is not Tensor for part in parts):
        return reduce(torch.add, parts)
    return _SumBySlabs.apply(*parts)


def _shape_of(terms: Sequence[Tensor]) -> list[int]:
    return [0 if 0 in sizes else max(sizes) for sizes in zip(*(term.shape for term in terms))]


def _slabs(shape: Sequence[int]) -> tuple[int, Iterator[tuple[int, int]]]:
    """The first axis that can be cut, and the start and length of each slab along it."""
    axis = next(axis for axis, size in enumerate(shape) if size > 1)
    step = max(_SLAB // math.prod(shape[axis + 1 :]), 1)
    return axis, ((start, min(step, shape[axis] - start)) for start in range(0, shape[axis], step))


def _cut(tensor: Tensor, axis: int, slab: tuple[int, int]) -> Tensor:
    return tensor if tensor.shape[axis] == 1 else tensor.narrow(axis, *slab)


class _SumBySlabs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *parts: Tensor) -> Tensor:
        ctx.shapes, shape = [part.shape for part in parts], _shape_of(parts)
        total = torch.from_numpy(fresh_array(shape, f"float{8 * parts[0].element_size()}"))
        axis, slabs = _slabs(shape)
        for slab in slabs:
            out, first, second, *rest = (_cut(tensor, axis, slab) for tensor in (total, *parts))
            torch.add(first.expand_as(out), second, out=out)
            for part in rest:
                out.add_(part)
        return total

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        axis, slabs = _slabs(grad_output.shape)
        pieces: dict[int, list[Tensor]] = {k: [] for k, need in enumerate(ctx.needs_input_grad) if need}
        for start, length in slabs:
            slab = grad_output.narrow(axis, start, length)
            # The last part is summed along the memory, which fetches the slab fastest.
            for k, found in reversed(pieces.items()):
                shape = ctx.shapes[k]
                is_cut = shape[axis] > 1
                piece = slab.sum_to_size(*shape[:axis], length if is_cut else 1, *shape[axis + 1 :])
                found.append(piece if is_cut or not found else found.pop() + piece)
        return tuple(torch.cat(pieces[k], axis) if k in pieces else None for k in range(len(ctx.shapes)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return reduce(torch.add, tangents)
