"""The set loss as an expert writes it by hand: Sinkhorn on all pairs of members at once, then SciPy's assignment."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from experiments.benchmarks import checks
from experiments.benchmarks.problems import SetProblem
from experiments.benchmarks.race import Answer, Candidate, Entry

MOST_SWEEPS = 20_000
SWEEPS_PER_CHECK = 5  # Measuring the error takes about as long as a sweep.


class Matched(NamedTuple):
    """Each item's total, its order, and the potentials of the matched pairs in the order of the first set."""

    total: Tensor
    order: Tensor
    potentials: list[Tensor]


def set_loss(problem: SetProblem) -> Iterator[Candidate]:
    """Yields the loop in both precisions, since float32 underflows at a small `eps`."""
    for precision in ("float32", "float64"):
        yield Candidate(f"eager Sinkhorn, {precision}", functools.partial(_entry, problem, getattr(torch, precision)))


def _match(first: Tensor, second: Tensor, ground: Tensor, eps: float, threshold: float) -> Matched:
    """All pairs share the kernel, so half a sweep is one matrix product. The potentials are the gradients."""
    batch, members, bins = first.shape
    a, b = (side.reshape(-1, bins) for side in torch.broadcast_tensors(first[:, :, None], second[:, None]))
    kernel = (ground / -eps).exp()
    # Products that fall among the subnormal numbers are many times slower.
    kernel.masked_fill_(kernel < torch.finfo(kernel.dtype).tiny ** 0.75, 0)
    v = b
    for sweep in range(MOST_SWEEPS):
        rows = v @ kernel.T
        columns = (a / rows) @ kernel
        if sweep % SWEEPS_PER_CHECK == 0 and not (v * columns - b).abs_().sum(1).max() > threshold:
            break
        v = b / columns
    f, g = -eps * rows.log(), torch.where(b > 0, eps * (v / b).log(), 0)
    values = (torch.where(a > 0, a * f, 0).sum(1) + (b * g).sum(1)).nan_to_num(0, 0, 0)
    tables = values.view(batch, members, members).numpy()
    order = torch.from_numpy(np.stack([linear_sum_assignment(table)[1] for table in tables]))
    matched = members * torch.arange(batch * members).view(batch, members) + order
    return Matched(values[matched].sum(1), order, [f[matched], g[matched]])


def _entry(problem: SetProblem, dtype: torch.dtype, threshold: float) -> Entry:
    first, second, ground = (tensor.to(dtype) for tensor in (problem.first, problem.second, problem.ground))

    def inspect(found: Matched) -> Answer:
        order = found.order[..., None]
        sides = problem.first, problem.second.take_along_dim(order, 1)
        potentials = [torch.where(p > 0, f.double(), 0) for f, p in zip(found.potentials, sides)]
        f, g = (torch.where(p > 0, f - (f * p).sum(-1, keepdim=True), 0) for f, p in zip(potentials, sides))
        error = checks.sum_error(SetProblem(*sides, problem.ground, problem.eps), [f, g])
        return Answer(found.total.double(), [f, g.take_along_dim(order.argsort(1), 1)], error)

    return Entry(functools.partial(_match, first, second, ground, problem.eps, threshold), inspect)
