"""POT, on its NumPy and torch backends."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import ot
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from experiments.benchmarks import checks
from experiments.benchmarks.peers.plans import MAX_ITERATIONS, plan_answer
from experiments.benchmarks.problems import Problem, SetProblem
from experiments.benchmarks.race import Answer, Candidate, Entry

# Method, backend and precision: the leaders among all combinations, likeliest winner first, and the log domain for
# problems on which the kernel underflows.
SINGLE_SETTINGS = [
    ("sinkhorn", "numpy", "float32"),
    ("sinkhorn_stabilized", "numpy", "float32"),
    ("sinkhorn", "torch", "float32"),
    ("sinkhorn", "numpy", "float64"),
    ("sinkhorn_log", "torch", "float32"),
]
UNBALANCED_SETTINGS = [
    ("sinkhorn_translation_invariant", "numpy", "float32"),
    ("sinkhorn_translation_invariant", "numpy", "float64"),
    ("sinkhorn", "numpy", "float32"),
    ("sinkhorn", "torch", "float32"),
    ("sinkhorn", "numpy", "float64"),
]
BATCH_SETTINGS = [
    ("sinkhorn", "torch", "float64"),
    ("sinkhorn", "torch", "float32"),
    ("log_sinkhorn", "torch", "float32"),
]


def two_marginals(problem: Problem) -> Iterator[Candidate]:
    """Yields `ot.sinkhorn` on the cost matrix."""
    for setting in SINGLE_SETTINGS if problem.rho is None else UNBALANCED_SETTINGS:
        yield Candidate(f"POT {', '.join(setting)}", functools.partial(_single_entry, problem, *setting))


def set_loss(problem: SetProblem) -> Iterator[Candidate]:
    """Yields `ot.solve_batch` on every pair of members, followed by SciPy's assignment.

    The gradients in the histograms are read from the matched pairs' potentials, so there is no backward pass to pay.
    """
    for setting in BATCH_SETTINGS:
        yield Candidate(f"POT solve_batch {', '.join(setting)}", functools.partial(_set_entry, problem, *setting))


def _convert(tensor: Tensor, backend: str, precision: str) -> Any:
    tensor = tensor.to(getattr(torch, precision))
    return tensor.numpy() if backend == "numpy" else tensor


def _single_entry(problem: Problem, method: str, backend: str, precision: str, threshold: float) -> Entry:
    cost, a, b = (_convert(x, backend, precision) for x in (*problem.inputs, *problem.marginals))

    def call() -> Any:
        # A setting that underflows says so at length; the verified error already reports it.
        with warnings.catch_warnings(action="ignore"):
            options = {"method": method, "numItermax": MAX_ITERATIONS, "stopThr": threshold}
            if problem.rho is None:
                return ot.sinkhorn(a, b, cost, problem.eps, **options)
            return ot.sinkhorn_unbalanced(a, b, cost, problem.eps, problem.rho, **options)

    return Entry(call, functools.partial(plan_answer, problem))


def _set_entry(problem: SetProblem, method: str, backend: str, precision: str, threshold: float) -> Entry:
    batch, members, bins = problem.first.shape
    pairs = [x.reshape(-1, bins) for x in torch.broadcast_tensors(problem.first[:, :, None], problem.second[:, None])]
    cost, a, b = (_convert(x, backend, precision) for x in (problem.ground.repeat(len(pairs[0]), 1, 1), *pairs))

    def call() -> tuple[Any, ...]:
        with warnings.catch_warnings(action="ignore"):
            out = ot.solve_batch(cost, problem.eps, a, b, MAX_ITERATIONS, threshold, method=method, grad="detach")
        # A setting that underflows gives NaN, which the assignment refuses.
        tables = np.nan_to_num(np.asarray(out.value), nan=0.0).reshape(batch, members, members)
        return out, torch.as_tensor(np.stack([linear_sum_assignment(table)[1] for table in tables]))

    def inspect(result: tuple[Any, ...]) -> Answer:
        out, order = result
        matched = members * torch.arange(batch * members).view(batch, members) + order
        values = torch.as_tensor(out.value).double() + problem.eps * sum(checks.entropy(p) for p in pairs)
        gradients = []
        for potential, p in zip(out.potentials, pairs):
            scaling = torch.as_tensor(potential).double()
            f = problem.eps * ((scaling.log() if method == "sinkhorn" else scaling) - p.log())
            f = torch.where(p > 0, f, 0)
            gradients.append(torch.where(p > 0, f - (f * p).sum(-1, keepdim=True), 0)[matched])
        gradients[1] = gradients[1].take_along_dim(order.argsort()[..., None], 1)
        return Answer(values[matched].sum(-1), gradients, checks.plan_error(torch.as_tensor(out.plan), pairs))

    return Entry(call, inspect)
