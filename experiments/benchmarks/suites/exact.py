"""Exact transport, `eps=0`, beside POT."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import problems
from experiments.benchmarks.compare import compare
from experiments.benchmarks.race import Answer, Candidate, Entry
from experiments.benchmarks.tables import Row, Table

TOL = 1e-9  # Both sides are exact, so they must agree to the library's default for float64.
CIRCLE_AGREEMENT = 1e-4  # POT's search for the rotation stops early.
MAX_PIVOTS = 10**9  # POT's default would stop the large clouds short of their optimum.
PEAKS, PEAK_WIDTH, BACKGROUND = 6, 0.01, 0.02  # A spectrum: narrow lines over a faint, noisy floor.

Rivals = Callable[[Tensor, Tensor], Iterator[Candidate]]


def exact(peers: bool) -> Table:
    """`eps=0` on digits, clouds, lines and circles, beside POT."""

    def row(name: str, cost: Any, pairs: list[Tensor], rivals: Rivals, target: float, agreement: float = TOL) -> Row:
        entry = _ours(cost, *pairs)
        bound = agreement * float(entry.inspect(entry.call()).value)
        return compare(name, entry, rivals(*pairs) if peers else [], target, tol=TOL, value_bound=bound)

    digits = problems.digit_sets((100,), 0)
    ground, pairs = digits.ground.double(), [_normalized(digits.first), _normalized(digits.second)]
    rows = [row("100 pairs of digits", ground, pairs, functools.partial(_emd2, ground), 2)]
    for size in 500, 2000:
        clouds = problems.clouds([size, size], 0)
        cost, pairs = clouds.cost(), [_normalized(weights[None]) for weights in clouds.marginals]
        rows.append(row(f"two clouds of {size:,}, unequal weights", cost, pairs, functools.partial(_emd2, cost), 1))
    for count, size in (32, 512), (1, 2048), (1, 100_000):
        pairs, subject = _spectra(count, size), f"{count} pairs" if count > 1 else "one pair"
        for power in 1, 2:
            line, circle = (tot.Grid(size, power, 1 / size, periodic=periodic) for periodic in (False, True))
            name = f"{subject} of spectra of {size:,} bins, power {power}"
            rows.append(row(f"{name}, line", line, pairs, functools.partial(_line, power), 2))
            rows.append(row(f"{name}, circle", circle, pairs, functools.partial(_circle, power), 2, CIRCLE_AGREEMENT))
    note = (
        "Value and gradient in both histograms, in float64. POT's `emd2` returns its potentials, which are the "
        "gradient, and `wasserstein_1d` runs under autograd. `wasserstein_circle` gives the value alone. The error is "
        "that of the plan's marginals; POT's closed forms build no plan, so theirs counts as 0."
    )
    return Table("Exact transport", note, rows)


def _normalized(weights: Tensor) -> Tensor:
    return weights.double() / weights.double().sum(-1, keepdim=True)


def _spectra(count: int, size: int) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    centres, heights = torch.rand(2, 2, count, 1, PEAKS, generator=generator)
    peaks = heights * torch.exp(-(((torch.linspace(0, 1, size)[:, None] - centres) / PEAK_WIDTH) ** 2) / 2)
    return list(_normalized(peaks.sum(-1) + BACKGROUND * (1 + torch.rand(2, count, size, generator=generator))))


def _ours(cost: Any, first: Tensor, second: Tensor) -> Entry:
    leaves = [first.clone().requires_grad_(), second.clone().requires_grad_()]

    def call() -> tot.Solution:
        solution = tot.solve(cost, leaves, eps=0)
        torch.autograd.grad(solution.value.sum(), leaves)
        return solution

    def inspect(solution: tot.Solution) -> Answer:
        with torch.no_grad():
            error = (solution.marginal(0) - first).abs().sum(-1) + (solution.marginal(1) - second).abs().sum(-1)
        return Answer(solution.value.detach().sum(), [], float(error.max()))

    return Entry(call, inspect)


def _emd2(cost: Tensor, first: Tensor, second: Tensor) -> Iterator[Candidate]:
    import ot

    matrix, rows, columns = cost.numpy(), first.numpy(), second.numpy()
    solve = functools.partial(ot.emd2, M=matrix, numItermax=MAX_PIVOTS, log=True, return_matrix=True)

    def inspect(results: list) -> Answer:
        plans = np.stack([log["G"] for _, log in results])
        error = np.abs(plans.sum(2) - rows).sum(1) + np.abs(plans.sum(1) - columns).sum(1)
        return Answer(torch.tensor(sum(value for value, _ in results), dtype=torch.float64), [], float(error.max()))

    yield Candidate("POT emd2", lambda _: Entry(lambda: list(map(solve, rows, columns)), inspect))
    if len(rows) > 1:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            yield Candidate("POT emd2, threads", lambda _: Entry(lambda: list(pool.map(solve, rows, columns)), inspect))


def _by_columns(first: Tensor, second: Tensor) -> list[Tensor]:
    """The positions of both sides and their weights, one problem to a column, as POT takes them."""
    count, size = first.shape
    positions = (torch.arange(size, dtype=torch.float64) / size)[:, None].repeat(1, count)
    return [positions, positions, first.T.clone(), second.T.clone()]


def _value_alone(call: Callable[[], Any]) -> Entry:
    return Entry(call, lambda values: Answer(torch.as_tensor(values).sum(), [], 0.0))


def _line(power: int, first: Tensor, second: Tensor) -> Iterator[Candidate]:
    import ot

    arguments = _by_columns(first, second)
    leaves = [weights.requires_grad_() for weights in arguments[2:]]

    def call() -> Tensor:
        values = ot.wasserstein_1d(*arguments, p=power, require_sort=False)
        torch.autograd.grad(values.sum(), leaves)
        return values.detach()

    yield Candidate("POT wasserstein_1d, torch", lambda _: _value_alone(call))


def _circle(power: int, first: Tensor, second: Tensor) -> Iterator[Candidate]:
    import ot

    tensors = _by_columns(first, second)
    for backend, arguments in ("numpy", [tensor.numpy() for tensor in tensors]), ("torch", tensors):
        entry = _value_alone(functools.partial(ot.wasserstein_circle, *arguments, p=power, require_sort=False))
        yield Candidate(f"POT wasserstein_circle, {backend}", functools.partial(lambda entry, _: entry, entry))
