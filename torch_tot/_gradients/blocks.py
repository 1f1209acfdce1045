"""The implicit derivative of a plan's logarithm where the plan has split into blocks.

Potentials can shift between blocks without moving any mass that the adjoint system sees. A logarithm sees the shift all
the same, and the weak tuples between the blocks decide it. Their part of the system is solved here, relative to each
tuple's own mass, and the rest is left to the adjoint system.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._base.recompute import Gradients, pull_back, recompute_gradients, recording, refuse
from .._base.tensors import CHUNK, Shape, along, pack, slices, sum_except, unpack
from .._problem.problem import Problem
from .weak_links import weak_link_adjoint

# The most tuples times bins of one problem. Past it, the adjoint system is on its own, and reports if it fails.
_LARGEST = 2**22
# A tuple is weak if its share of its lightest bin is under this many marginal errors, kept within these bounds.
_ERRORS, _FAINT = 100, (1e-8, 1e-3)
# Eigenvalues of a matrix of counts are 0 or far above this.
_NULL = 1e-8
# A gradient is taken to push the blocks apart if more than this share of it does.
_RHS_SHARE = 1e-6


def across_blocks(problem: Problem, solved: Tensor) -> Tensor:
    """The implicit potentials `solved`, with a backward pass that accounts for shifts between blocks."""
    if math.prod(problem.cost.sizes) * sum(problem.cost.sizes) > _LARGEST or not problem.cost.is_whole:
        return solved
    rebuild = problem.rebuilder()

    def rule(inputs: Sequence[Tensor], grad_output: Sequence[Tensor], needs: Sequence[bool]) -> Gradients:
        once = refuse('With grad="implicit", the logarithm of a plan has one derivative. Use grad="unroll" for more.')
        return recompute_gradients(partial(_gradients, rebuild, needs), inputs, grad_output, needs, once)

    return problem.apply(lambda _, potentials: [potentials.clone()], solved, rule=rule)[0]


def _gradients(rebuild: Callable[..., Problem], needs: Sequence[bool], *tensors: Tensor) -> list[Tensor]:
    *inputs, grad_output = (tensor.detach() for tensor in tensors)
    found = [grad_output.clone(), *map(torch.zeros_like, inputs[1:])]
    problem, solved = rebuild(*inputs[1:]), inputs[0]
    sizes, axes = problem.cost.sizes, tuple(range(len(problem.cost.sizes)))
    for items in slices(len(problem), 4 * CHUNK // (math.prod(sizes) + sum(sizes) ** 2)):
        logs = problem.take(items).plan(solved[items]).log_marginal(axes)
        flows, slopes = _flows(*(t.cpu().double() for t in (logs, problem.weights[items], grad_output[items])))
        if not flows.any():
            continue
        found[1][items] += slopes.to(solved)
        with recording():
            leaves = [tensor.detach().requires_grad_() for tensor in inputs]
            logs = rebuild(*leaves[1:]).take(items).plan(leaves[0][items]).log_marginal(axes)
            for total, part in zip(found, pull_back([logs], [-flows.to(logs)], leaves)):
                total += part
    return [gradient for gradient, need in zip(found, needs) if need]


def _flows(logs: Tensor, weights: Tensor, grad_output: Tensor) -> tuple[Tensor, Tensor]:
    """What the weak tuples carry of the gradient `grad_output` in the potentials, and its slope in the weights."""
    sizes = tuple(logs.shape[1:])
    counts = _pair_counts(_is_strong(logs, weights).double(), sizes)
    rhs, targets = (torch.cat(unpack(packed, sizes), 1) for packed in (grad_output, weights))
    factor = torch.linalg.cholesky(counts + _NULL / 10 * torch.eye(sum(sizes), dtype=counts.dtype, device="cpu"))
    apart = _NULL / 10 * torch.cholesky_solve(rhs[..., None], factor)[..., 0]
    flows, slopes = torch.zeros_like(logs), torch.zeros_like(targets)
    for item in (apart.norm(dim=1) > _RHS_SHARE * rhs.norm(dim=1)).nonzero()[:, 0].tolist():
        values, vectors = np.linalg.eigh(counts[item].numpy())
        found = weak_link_adjoint(
            logs[item].numpy(), vectors[:, values < _NULL], targets[item].numpy(), rhs[item].numpy()
        )
        if found is not None:
            flows[item], slopes[item] = torch.from_numpy(found.flows), torch.from_numpy(found.slopes)
    return flows, pack(slopes.split(list(sizes), 1))


def _is_strong(logs: Tensor, weights: Tensor) -> Tensor:
    sizes, plan = logs.shape[1:], logs.exp()
    marginals = pack([sum_except(plan, [axis]) for axis in range(len(sizes))])
    least = (_ERRORS * (marginals - weights).abs().sum((1, 2))).clamp(*_FAINT)
    strong = torch.zeros_like(logs, dtype=torch.bool)
    for axis, own in enumerate(unpack(weights, sizes)):
        strong |= plan > along(least[:, None] * own, axis, len(sizes))
    return strong


def _pair_counts(chosen: Tensor, sizes: Shape) -> Tensor:
    """For every two bins of any axes, the number of chosen tuples through both."""
    counts = torch.diag_embed(torch.cat([sum_except(chosen, [axis]) for axis in range(len(sizes))], 1))
    spans = [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
    for a, b in itertools.combinations(range(len(sizes)), 2):
        counts[:, spans[a], spans[b]] = sum_except(chosen, [a, b])
        counts[:, spans[b], spans[a]] = counts[:, spans[a], spans[b]].mT
    return counts
