"""The set loss: beside POT, beside an earlier release, and beside the ways around masks and prices."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn

import torch_tot as tot
from experiments.benchmarks import ours, problems, released, timing
from experiments.benchmarks.compare import compare, geometric_mean
from experiments.benchmarks.problems import DIGIT_SIDE, TOL, SetProblem
from experiments.benchmarks.race import Answer, Candidate, Entry
from experiments.benchmarks.tables import Median, Row, Table, duration, times

DIGITS = (DIGIT_SIDE, DIGIT_SIDE)
TRAINING_STEPS = 300  # Enough for the predictions to take the digits' shapes.


def sets(peers: bool) -> Table:
    """The unordered set loss, beside POT."""
    rows = []
    for eps in (2, 0.6, 0.25):
        problem = problems.digit_sets((32, 4), eps)
        candidates: list[Candidate] = []
        if peers:
            from experiments.benchmarks.peers import pot

            candidates += pot.set_loss(problem)
        rows.append(compare(f"digit sets, eps {eps}", ours.set_loss(problem), candidates, 25))
    note = (
        "32 pairs of sets of 4 digits, `debias=False`, gradients in both sets; eps in squared pixels. POT's error is "
        "the worst of all pairs of members; ours is the worst of the matched pairs, rebuilt from the gradients."
    )
    return Table("Unordered set loss", note, [*rows, geometric_mean(rows, 60)])


def training(peers: bool) -> Table:
    """The demo's loss, a table of distances and one small problem, beside an earlier release."""
    pairs, table = problems.digit_sets((64, 2), 1.0), problems.digit_sets((100, 3), 1.0)
    small = problems.relative(problems.clouds([8, 8], 0.05)).as_dense()
    cases: list[tuple[str, Callable[[Any], Entry], float]] = [
        (
            "64 pairs of 2, dense predictions",
            functools.partial(_debiased, replace(pairs, first=_blurred(pairs.first)), False),
            8,
        ),
        ("100 x 100 table of sets of 3", functools.partial(_debiased, table, True), 8),
        ("one 8 x 8 problem", lambda library: ours.solve(small, library=library), 15),
    ]
    rows = []
    for name, entry, target in cases:
        rival = Candidate(f"torch_tot {released.VERSION}", functools.partial(_of_the_release, entry))
        rows.append(compare(name, entry(tot), [rival] if peers else [], target))
    note = (
        "Value and gradient, which targets do not get; the sets are digits on a `Grid`, debiased, at eps 1. Their "
        "error is that of the pairs with equal indices under `debias=False`, whose gradients are the potentials. The "
        "last row is the median of "
        f"{TRAINING_STEPS} steps of the demo's network, timed between its own operations."
    )
    return Table("In training", note, [*rows, _inside_a_loop(pairs, peers)])


def padding(peers: bool) -> Table:
    """Padded sets beside unpadded ones, and a detector's loss beside its full table."""
    problem, grid = problems.digit_sets((32, 4), 1.0), tot.Grid(DIGITS)
    padded = [nn.functional.pad(side, (0, 0, 0, 12), value=math.nan) for side in (problem.first, problem.second)]
    mask = (torch.arange(16) < 4).expand(32, 16)
    plain = timing.median_seconds(ours.set_call(problem.first, problem.second, grid, eps=1.0))
    masked = timing.median_seconds(ours.set_call(padded[0], padded[1], grid, eps=1.0, p_mask=mask, q_mask=mask))
    cells = {"torch_tot": duration(masked), "Otherwise": duration(plain), "Ratio": times(masked / plain)}
    data = {"masked_seconds": masked, "plain_seconds": plain}
    rows = [Row("32 sets of 4 padded to 16, and unpadded", cells, "≤ 1.3x", masked / plain <= 1.3, data)]
    rows += [_detector(spread) for spread in (1.0, 0.1)]
    note = (
        "Debiased, at eps 1, with gradients. The detector has 16 items of 100 blurred digits against 1 to 20 digits, "
        "and normal logits as prices. Its rival is `tot.distance` on each item's own table, then SciPy's assignment."
    )
    return Table("Sets of different sizes", note, rows)


def _of_the_release(entry: Callable[[Any], Entry], threshold: float) -> Entry:
    return entry(released.library())


def _blurred(digits: Tensor) -> Tensor:
    """Like a network's predictions: no bin is empty, and the shapes are only roughly right."""
    noise = torch.randn(digits.shape, generator=torch.Generator().manual_seed(1))
    return ((digits + 0.1 / digits.shape[-1]).log() + 0.5 * noise).softmax(-1)


def _debiased(problem: SetProblem, as_table: bool, library: Any) -> Entry:
    first = problem.first[:, None] if as_table else problem.first
    call = ours.set_call(
        first, problem.second, library.Grid(DIGITS), library=library, in_both=as_table, eps=problem.eps
    )

    def inspect(result: tuple[Tensor, list[Tensor]]) -> Answer:
        plain = ours.set_loss(problem, library)
        return Answer(result[0], result[1], plain.inspect(plain.call()).error)

    return Entry(call, inspect)


def _inside_a_loop(problem: SetProblem, peers: bool) -> Row:
    seconds = _loss_seconds(problem, tot)
    cells, data = {"torch_tot": duration(seconds)}, {"seconds": seconds}
    if peers:
        data["peer_seconds"] = before = _loss_seconds(problem, released.library())
        data["speedup"] = before / seconds
        cells |= {"Peer": duration(before), "Speed-up": times(before / seconds)}
    return Row("64 pairs of 2, inside a training loop", cells, "≥ 8x", data["speedup"] >= 8 if peers else None, data)


def _loss_seconds(problem: SetProblem, library: Any) -> float:
    torch.manual_seed(0)
    digits, bins = torch.cat([problem.first, problem.second]).flatten(0, 1), DIGIT_SIDE**2
    network = nn.Sequential(nn.Linear(bins, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 2 * bins))
    optimizer, samples = torch.optim.Adam(network.parameters(), 3e-3), []
    loss = library.SetWassersteinLoss(library.Grid(DIGITS), eps=problem.eps, tol=TOL)
    for _ in range(TRAINING_STEPS):
        targets = digits[torch.randint(len(digits), (64, 2))]
        predicted = network(targets.mean(1) * bins - 1).view(64, 2, bins).softmax(-1)
        start = time.perf_counter()
        (gradient,) = torch.autograd.grad(loss(predicted, targets), predicted)
        samples.append(time.perf_counter() - start)
        optimizer.zero_grad()
        predicted.backward(gradient)
        optimizer.step()
    return Median.of(samples)


def _detector(spread: float) -> Row:
    generator = torch.Generator().manual_seed(0)
    options: dict[str, Any] = {"cost": tot.Grid(DIGITS), "eps": 1.0, "tol": TOL}
    digits = problems.digit_sets((16, 50), 1.0)
    slots = _blurred(torch.cat([digits.first, digits.second], 1)).requires_grad_()
    targets, counts = digits.first.roll(1, 0)[:, :20], torch.linspace(1, 20, 16).round().long()
    logits = (spread * torch.randn(16, 100, generator=generator)).requires_grad_()

    def pruned() -> Tensor:
        mask = torch.arange(20) < counts[:, None]
        return tot.set_distance(slots, targets, q_mask=mask, unmatched=(logits, math.inf), **options).sum()

    def in_full() -> Tensor:
        total = logits.sum()
        for own, other, count, prices in zip(slots, targets, counts, logits):
            table = tot.distance(own[:, None], other[:count], **options) - prices[:, None]
            total = total + table[linear_sum_assignment(table.detach())].sum()
        return total

    quick = timing.median_seconds(lambda: torch.autograd.grad(pruned(), [slots, logits]))
    slow = timing.median_seconds(lambda: torch.autograd.grad(in_full(), [slots, logits]))
    agrees = bool(torch.isclose(pruned(), in_full(), rtol=10 * TOL))
    ratio = times(slow / quick) + ("" if agrees else ", but the answers differ")
    cells = {"torch_tot": duration(quick), "Otherwise": duration(slow), "Ratio": ratio}
    data = {"pruned_seconds": quick, "full_seconds": slow}
    return Row(
        f"detector, logits of deviation {spread:g}, and its full table",
        cells,
        "≥ 4x",
        agrees and slow >= 4 * quick,
        data,
    )
