"""Assignments, set matching and samples on a line, beside SciPy, lap and sorting."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import problems
from experiments.benchmarks.compare import compare
from experiments.benchmarks.race import Answer, Candidate, Entry
from experiments.benchmarks.tables import Row, Table

GRID, EPS = tot.Grid((8, 8)), 1.0
FIRST_LOGITS = 0.01  # The spread of an untrained model's logits.
NEAR = 0.02  # How far a trained model's points are from their targets, in the unit cube.
CUT_OFF = 0.05  # GOSPA's, in the unit square: about twice the distance between neighbours.

Loss = Callable[[Tensor], Tensor]
Solver = Callable[[np.ndarray], np.ndarray]


class Work(NamedTuple):
    """A loss of the `learned` tensor, by torch_tot and by each of its `rivals`, and the least speed-up wanted.

    The gradients must agree too, unless it `has_near_ties`, which a rival's rounding may settle the other way.
    """

    name: str
    learned: Tensor
    ours: Loss
    rivals: dict[str, Loss]
    target: float
    has_near_ties: bool = False


def matching(peers: bool) -> Table:
    """`assign`, large set matchings and `eps=0` between clouds, beside SciPy, lap and sorting."""
    note = (
        "Value and gradient, in float32. Each rival finds its matching without autograd, and differentiates only the "
        "pairs that it takes. No plan is inspected, so the errors count as 0; the values must agree."
    )
    return Table("Matching", note, [_row(work, peers) for work in works()])


def works() -> Iterator[Work]:
    """The rows."""
    generator = torch.Generator().manual_seed(0)
    rand, randn = (functools.partial(draw, generator=generator) for draw in (torch.rand, torch.randn))
    yield _assignment("16 items of 300 slots against 1 to 60 targets", rand(16, 300, 60), np.linspace(1, 60, 16), 1)
    yield _assignment("1,024 of 8 × 8", rand(1024, 8, 8), np.full(1024, 8), 5)
    for slots, targets in (300, 300), (900, 100):
        yield _untrained(FIRST_LOGITS * randn(slots, 64), problems.digit_sets((targets,), 0).second)
    truth = rand(1500, 2)
    yield _gospa(truth.flip(0) + CUT_OFF / 5 * randn(1500, 2), truth)
    for count, size in (2, 2048), (32, 256):
        name, y = f"{count} pairs of {size:,} points in 3-D", rand(count, size, 3)
        x = y.flip(1) + NEAR / math.sqrt(3) * randn(count, size, 3)
        yield _clouds(f"{name}, near their targets", x, y, 1, 1.5)
        yield _clouds(f"{name}, independent", rand(count, size, 3), y, 1, 1.5)
    yield _clouds("pairing 256 samples of 3,072 dimensions", randn(1, 256, 3072), randn(1, 256, 3072), 2, 1)
    yield _slices("50 slices of 500 samples", randn(50, 500), randn(50, 500))
    yield _slices("one slice of 300,000 samples", randn(1, 300_000), 2 * randn(1, 300_000))


def _row(work: Work, peers: bool) -> Row:
    def entry(loss: Loss, _: float = 0.0) -> Entry:
        leaf = work.learned.clone().requires_grad_()

        def call() -> Answer:
            value = loss(leaf)
            gradients = list(torch.autograd.grad(value, leaf))
            return Answer(value.detach(), [] if work.has_near_ties else gradients, 0.0)

        return Entry(call, lambda answer: answer)

    rivals = [Candidate(name, functools.partial(entry, loss)) for name, loss in work.rivals.items()]
    return compare(work.name, entry(work.ours), rivals if peers else [], work.target)


def _by_scipy(cost: np.ndarray) -> np.ndarray:
    return linear_sum_assignment(cost)[1]


def _by_lap(cost: np.ndarray) -> np.ndarray:
    import lap

    return lap.lapjv(cost, return_cost=False)[0]


def _assignment(name: str, costs: Tensor, targets: np.ndarray, target: float) -> Work:
    counts = targets.round().astype(int)
    is_target = (
        None if (counts == costs.shape[2]).all() else torch.arange(costs.shape[2]) < torch.tensor(counts)[:, None]
    )

    def in_a_loop(costs: Tensor) -> Tensor:
        pairs = [linear_sum_assignment(cost[:, :count]) for cost, count in zip(costs.detach().numpy(), counts)]
        items = np.repeat(np.arange(len(costs)), counts)
        return costs[tuple(map(torch.from_numpy, (items, *map(np.concatenate, zip(*pairs)))))].sum()

    def ours(costs: Tensor) -> Tensor:
        return tot.assign(costs, q_mask=is_target).distance.sum()

    return Work(f"`assign`: {name}", costs, ours, {"SciPy in a loop": in_a_loop}, target)


def _untrained(logits: Tensor, targets: Tensor) -> Work:
    def ours(logits: Tensor) -> Tensor:
        return tot.set_distance(logits.softmax(-1), targets, GRID, eps=EPS, unmatched=(0, math.inf))

    def all_pairs(logits: Tensor) -> Tensor:
        slots, partners = linear_sum_assignment(
            tot.distance(logits.detach().softmax(-1)[:, None], targets, GRID, eps=EPS)
        )
        return tot.distance(logits[slots].softmax(-1), targets[partners], GRID, eps=EPS).sum()

    name = f"{len(logits)} near-uniform predictions against {len(targets)} targets"
    return Work(name, logits, ours, {"all pairs, then SciPy": all_pairs}, 1.5, has_near_ties=True)


def _gospa(estimates: Tensor, truth: Tensor) -> Work:
    def ours(x: Tensor) -> Tensor:
        return tot.set_distance(None, None, tot.Points(x[:, None], truth[:, None]), eps=0, unmatched=CUT_OFF**2 / 2)

    def cut_off_table(x: Tensor) -> Tensor:
        order = _by_scipy(torch.cdist(x.detach(), truth).clamp_(max=CUT_OFF).square_().numpy())
        return (x - truth[order]).square().sum(-1).clamp(max=CUT_OFF**2).sum()

    return Work(f"GOSPA on {len(truth):,} single points", estimates, ours, {"cdist and SciPy": cut_off_table}, 0.7)


def _clouds(name: str, start: Tensor, y: Tensor, power: int, target: float) -> Work:
    def ours(x: Tensor) -> Tensor:
        return tot.solve(tot.Points(x, y, power=power), [None, None], eps=0).value.sum()

    def assigned(solve: Solver, x: Tensor) -> Tensor:
        costs = torch.cdist(x.detach(), y)
        orders = np.stack([solve(cost) for cost in (costs if power == 1 else costs.pow_(power)).numpy()])
        offsets = x - y[torch.arange(len(y))[:, None], torch.from_numpy(orders).long()]
        return (offsets.norm(dim=-1) if power == 1 else offsets.square().sum(-1)).mean(1).sum()

    solvers = {"cdist and SciPy": _by_scipy, "cdist and lap": _by_lap}
    rivals: dict[str, Loss] = {key: functools.partial(assigned, solve) for key, solve in solvers.items()}
    return Work(name, start, ours, rivals, target, has_near_ties=True)


def _slices(name: str, start: Tensor, y: Tensor) -> Work:
    def ours(x: Tensor) -> Tensor:
        return tot.solve(tot.Points(x[..., None], y[..., None]), [None, None], eps=0).value.sum()

    def by_sorting(x: Tensor) -> Tensor:
        return (x.sort().values - y.sort().values).square().mean(1).sum()

    return Work(name, start, ours, {"torch.sort": by_sorting}, 1)
