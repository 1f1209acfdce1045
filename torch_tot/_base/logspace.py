"""Arithmetic on logarithms, whose gradients stay finite where the numbers are zero.

Zero is a huge negative number rather than `-inf`, because autograd turns `-inf - -inf` into NaN.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .recompute import recompute
from .tensors import CHUNK, per_item, slices

LOG2_E = 1 / math.log(2)

# The logarithm of zero. A sum of many stays finite, and no logarithm of a positive number can cancel one.
_ZERO = {torch.float32: -1e30, torch.float64: -1e200}
_LARGEST = {torch.float32: 1e25, torch.float64: 1e150}
# Exponents are clamped here, because `exp` and products are many times slower on numbers that underflow.
FLOOR = {torch.float32: -60.0, torch.float64: -600.0}


def log_zero(like: Tensor) -> float:
    """The stand-in for the logarithm of zero."""
    return _ZERO[like.dtype]


def is_zero(logs: Tensor) -> Tensor:
    """Where the logarithms stand for zero."""
    return logs < _ZERO[logs.dtype] / 2


def safe_log(values: Tensor) -> Tensor:
    """The logarithm of nonnegative numbers, with gradient 0 at 0."""
    empty = values == 0
    return values.masked_fill(empty, 1).log().masked_fill(empty, log_zero(values))


def exponents(cost: Tensor, eps: Tensor) -> Tensor:
    """`-cost / eps` in the dtype of `eps`, where `+inf` becomes the logarithm of zero."""
    scale = -per_item(eps, cost)
    plain = (cost.detach() / scale.detach()).clamp_(log_zero(eps), _LARGEST[eps.dtype])
    if not (torch.is_grad_enabled() and (cost.requires_grad or eps.requires_grad)):
        return plain
    extreme = plain.abs() >= _LARGEST[eps.dtype]
    return torch.where(extreme, plain, torch.where(extreme, 0, cost) / scale)


def log_sum(logs: Tensor, dims: int | list[int]) -> Tensor:
    """`logsumexp`, which is the identity over no axes."""
    if dims == []:
        return logs
    peak = logs.detach().amax(dims, keepdim=True)
    return _floored_exp(logs - peak, FLOOR[logs.dtype]).sum(dims).log() + peak.squeeze(dims)


def log_add(first: Tensor, second: Tensor) -> Tensor:
    """`logaddexp`, whose own second derivative overflows when its arguments are far apart."""
    return log_sum(torch.stack(torch.broadcast_tensors(first, second)), 0)


def _floored_exp(fresh: Tensor, floor: float) -> Tensor:
    """Overwrites its argument. Terms under the floor keep a value too small to matter, and get no gradient."""
    return fresh.clamp_(min=floor).mul_(LOG2_E).exp2_()


def drop_floor(kernel: Tensor) -> Tensor:
    """Set the clamped entries of a kernel to zero, in place, so that forbidden tuples get exactly no mass."""
    return torch.threshold_(kernel, 2 * math.exp(FLOOR[kernel.dtype]), 0.0)


class LogMatrix:
    """A batch of matrices of logarithms that remembers its exponential, for repeated products on one side."""

    def __init__(self, logs: Tensor, summed: int) -> None:
        self.logs = logs
        self.peak = logs.detach().amax(summed, keepdim=True)
        # Half the floor, so that no product of two entries underflows.
        self.scaled = _floored_exp(logs - self.peak, FLOOR[logs.dtype] / 2)


def log_matmul(left: LogMatrix, right: LogMatrix) -> Tensor:
    """`log(exp(left) @ exp(right))`: one matrix product if that is accurate in every entry, else term by term."""
    product = left.scaled @ right.scaled
    accurate = left.logs.shape[-1] * math.exp(FLOOR[product.dtype] / 2) / torch.finfo(product.dtype).eps
    if product.numel() == 0 or product.detach().amin() >= accurate:
        return product.log() + left.peak + right.peak
    rows, columns = left.logs, right.logs
    parts = slices(rows.shape[-2], CHUNK * rows.shape[-2] // (product.numel() * rows.shape[-1]))
    if len(parts) == 1:
        return _term_by_term(rows, columns)[0]
    return torch.cat([recompute(_term_by_term, rows[..., part, :], columns)[0] for part in parts], -2)


def _term_by_term(rows: Tensor, columns: Tensor) -> tuple[Tensor]:
    return (log_sum(rows.unsqueeze(-1) + columns.unsqueeze(-3), -2),)


def log_cumsum(logs: Tensor) -> Tensor:
    """`logcumsumexp` over the last axis, whose own second derivative is NaN wherever the first is 0."""
    return _LogCumsum.apply(logs) if logs.requires_grad else logs.logcumsumexp(-1)


class _LogCumsum(torch.autograd.Function):
    @staticmethod
    def forward(logs: Tensor) -> Tensor:
        return logs.logcumsumexp(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> Tensor:
        # Σ_{j>=i} upstream[j]·exp(logs[i] − sums[j]), by doubling the reach; every factor is at most 1.
        logs, sums = ctx.saved_tensors
        total, reach = grad_output, 1
        while reach < logs.shape[-1]:
            later = total[..., reach:] * (sums[..., :-reach] - sums[..., reach:]).exp()
            total, reach = total + torch.nn.functional.pad(later, (0, reach)), 2 * reach
        return total * (logs - sums).exp()
