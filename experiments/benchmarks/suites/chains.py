"""Chains of clouds, which split into their edges."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch

import torch_tot as tot
from experiments.benchmarks import checks, compare, problems, released, timing
from experiments.benchmarks.problems import TOL, Problem, squared_distances
from experiments.benchmarks.race import Answer, Candidate, Entry
from experiments.benchmarks.tables import Row, Table, duration, megabytes, times

POINTS, EPS = 200, 0.02
SPEED_UP, LINEARITY = 15, 1.3
LENGTHS = (10, 100, 1000)
LEAST_MEMORY = 4e6  # Growth under this is lost in the allocator's own reserves, and counts as this much.


def chains(peers: bool) -> Table:
    """Chains of 10 to 1,000 clouds: beside the first release, and the growth of time and memory."""
    problem = _chain(100)
    rivals = _release(problem) if peers else []
    rows = [compare.compare(f"100 clouds of {POINTS}", _entry(tot, problem, TOL), rivals, SPEED_UP)]
    earlier: dict[str, float] = {}
    for length in LENGTHS:
        row, _ = compare.measure(f"{length:,} clouds, alone", _entry(tot, _chain(length), TOL))
        memory = timing.in_fresh_process(_memory, length)
        each = {"Time": row.data["seconds"] / (length - 1), "Memory": max(memory, LEAST_MEMORY) / (length - 1)}
        cells = row.cells | {"Time an edge": duration(each["Time"]), "Memory": megabytes(memory)}
        growth = {name: each[name] / before for name, before in earlier.items()}
        cells |= {f"{name} over linear": times(ratio) for name, ratio in growth.items()}
        met = row.met is not False and max(growth.values()) <= LINEARITY if growth else row.met
        target = f"≤ {times(LINEARITY)}" if growth else ""
        rows.append(Row(row.name, cells, target, met, row.data | {"bytes": memory, "growth": growth}))
        earlier = each
    note = (
        f"Value and gradient in the points, `pairwise_cost` included, in float32 at eps={EPS}. The error is the whole "
        "plan's, from float64 transfer matrices. Memory is the growth of a fresh process's peak after a chain of four. "
        "Growth is that of the cost of an edge since the row above."
    )
    return Table("Chains", note, rows)


def _chain(length: int) -> Problem:
    return problems.clouds([POINTS] * length, EPS)


def _release(problem: Problem) -> Iterator[Candidate]:
    yield Candidate(f"torch_tot {released.VERSION}", lambda tol: _entry(released.library(), problem, tol))


def _entry(library: Any, problem: Problem, tol: float) -> Entry:
    clouds = [x.detach().requires_grad_() for x in problem.inputs]

    def call() -> tuple[Any, ...]:
        solution = library.solve(library.pairwise_cost(clouds, "chain"), problem.marginals, eps=problem.eps, tol=tol)
        return solution, torch.autograd.grad(solution.value, clouds)

    def inspect(result: tuple[Any, ...]) -> Answer:
        solution, gradients = result
        with torch.no_grad():
            return Answer(solution.value.detach(), list(gradients), _error(problem, solution.potentials))

    return Entry(call, inspect)


def _error(problem: Problem, potentials: Any) -> float:
    """Passes vectors up and down the chain, one kernel at a time."""
    # Float32 weights miss a sum of 1, and a thousand such factors would show in the plan's mass.
    weights = [p.double() / p.double().sum() for p in problem.marginals]
    scalings = [g.exp() for g in checks.log_scalings(potentials, weights, problem.eps)]

    def arriving(order: range) -> list[torch.Tensor]:
        found = [torch.ones_like(scalings[order[0]])]
        for here, there in itertools.pairwise(order):
            cost = squared_distances(problem.inputs[here].double(), problem.inputs[there].double())
            found.append((found[-1] * scalings[here]) @ torch.exp(-cost / problem.eps))
        return found

    axes = range(len(scalings))
    marginals = (a * u * b for a, u, b in zip(arriving(axes), scalings, reversed(arriving(axes[::-1]))))
    return math.fsum(float((m - p).abs().sum()) for m, p in zip(marginals, weights))


def _memory(length: int) -> int:
    for tol in (TOL, TOL**2):  # Loads the code for both precisions.
        _entry(tot, _chain(4), tol).call()
    before = timing.peak_bytes()
    _entry(tot, _chain(length), TOL).call()
    return timing.peak_bytes() - before
