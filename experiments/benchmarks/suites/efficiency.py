"""Suites that hold torch_tot against the machine and against itself. None uses a peer."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import ours, problems, timing
from experiments.benchmarks.problems import Problem, clouds
from experiments.benchmarks.tables import Row, Table, duration, megabytes, times

EPS = 0.03  # About 0.05 standard deviations of the cost between three or four clouds, as in the races.
SINGLE_STAGE_EPS = 0.1  # In units of the cost's range: large enough that the solver never changes eps.
FEW_SWEEPS, MANY_SWEEPS = 4, 44  # Far enough apart that the difference stands clear of the set-up's jitter.
SWEEP_SLACK = 1.3  # A sweep reads the tensor twice, and may take this many times as long as that alone.
LINEAR_SLACK = 1.5  # Growth counts as linear within this factor of proportional, since caches favour the smaller size.


def sweep(peers: bool) -> Table:
    """A dense sweep's time over that of two plain reads of the tensor."""
    rows = []
    for d, n in ((3, 256), (4, 64), (6, 16)):
        problem = clouds([n] * d, 0).as_dense()
        cost = problem.inputs[0]
        seconds = _sweep_seconds(cost, problem.marginals, SINGLE_STAGE_EPS * float(cost.max() - cost.min()))
        reads = 2 * _read_seconds(cost)
        cells = {"Sweep": duration(seconds), "Two reads": duration(reads), "Ratio": times(seconds / reads)}
        data = {"sweep_seconds": seconds, "two_reads_seconds": reads}
        rows.append(Row(f"({d}, {n})", cells, f"≤ {times(SWEEP_SLACK)}", seconds / reads <= SWEEP_SLACK, data))
    note = (
        f"16.8M float32 entries. A sweep is the difference between `tol=0` runs of {MANY_SWEEPS} and {FEW_SWEEPS} "
        "iterations at a single eps. A read is the fastest of a sum and the two matrix-vector products."
    )
    return Table("Distance to the machine's limit", note, rows)


def memory(peers: bool) -> Table:
    """Peak memory over the cost's size, and implicit against unrolled gradients."""
    cases: list[tuple[str, int, int, dict[str, Any]]] = [("defaults", 3, 256, {}), ("defaults", 4, 64, {})]
    for grad in ("implicit", "unroll"):
        for sweeps in (10, 100):
            options = {"method": "sinkhorn", "grad": grad, "tol": 0, "max_iter": sweeps}
            cases.append((f"{grad}, {sweeps} plain sweeps", 3, 64, options))
    rows = []
    for name, d, n, options in cases:
        seconds, extra = timing.in_fresh_process(_footprint, functools.partial(_dense, d), n, options)
        ratio = extra / (n**d * torch.float32.itemsize)
        cells = {"Time": duration(seconds), "Extra memory": megabytes(extra), "Over the cost's size": times(ratio)}
        target, met = ("", None) if options else ("≤ 3x", ratio <= 3)
        rows.append(Row(f"({d}, {n}), {name}", cells, target, met, {"seconds": seconds, "extra_bytes": extra}))
    note = "Value and gradient of a dense float32 cost: the rise in a fresh process's peak memory, gradient included."
    return Table("Memory", note, rows)


def scaling(peers: bool) -> Table:
    """Time and memory at ten times the entries and ten times the batch."""
    rows = []
    for label, build, sizes, power in (
        ("(3, {})", functools.partial(_dense, 3), (200, 431), 3),
        ("{} x (3, 32)", _batch, (256, 2560), 1),
    ):
        small, large = (timing.in_fresh_process(_footprint, build, size, {}) for size in sizes)
        rows += _growth([label.format(size) for size in sizes], small, large, (sizes[1] / sizes[0]) ** power)
    return Table("Ten times the work", f"Value and gradient of dense float32 costs at eps {EPS}.", rows)


def debias(peers: bool) -> Table:
    """The debiased set loss's time over the plain one's."""
    rows = []
    for eps in (2, 0.6, 0.25):
        problem = problems.digit_sets((32, 4), eps)
        plain, debiased = (
            timing.median_seconds(ours.set_call(problem.first, problem.second, problem.ground, eps=eps, debias=flag))
            for flag in (False, True)
        )
        cells = {"Plain": duration(plain), "Debiased": duration(debiased), "Ratio": times(debiased / plain)}
        data = {"plain_seconds": plain, "debiased_seconds": debiased}
        rows.append(Row(f"digit sets, eps {eps}", cells, "≤ 1.5x", debiased / plain <= 1.5, data))
    return Table("The price of debiasing", "Unordered loss and gradient, 32 pairs of sets of 4 digits.", rows)


def _dense(d: int, n: int) -> Problem:
    return clouds([n] * d, EPS).as_dense()


def _batch(size: int) -> Problem:
    return clouds([32] * 3, EPS, batch=(size,)).as_dense()


def _footprint(build: Callable[[int], Problem], size: int, options: dict[str, Any]) -> tuple[float, int]:
    """Returns the seconds of a value and gradient, and the bytes by which its first call raises the peak memory."""
    timing.warm_up()
    # The first solve pages in tens of megabytes of torch's code, which is not the problem's memory.
    small = clouds([16] * 3, EPS)
    ours.solve(small.as_dense(), **options).call()
    call = ours.solve(build(size), **options).call
    before = timing.peak_bytes()
    call()
    extra = timing.peak_bytes() - before
    return timing.median_seconds(call), extra


def _growth(names: list[str], small: tuple[float, int], large: tuple[float, int], work: float) -> list[Row]:
    """Returns the rows of two sizes, each given as seconds and bytes; the second judges the growth."""
    base, grown = (
        Row(
            name,
            {"Time": duration(seconds), "Extra memory": megabytes(extra)},
            data={"seconds": seconds, "extra_bytes": extra},
        )
        for name, (seconds, extra) in zip(names, (small, large))
    )
    slower, bigger, limit = large[0] / small[0], large[1] / small[1], LINEAR_SLACK * work
    cells = grown.cells | {"Work": times(work), "Time growth": times(slower), "Memory growth": times(bigger)}
    return [base, Row(grown.name, cells, f"≤ {times(limit)}", max(slower, bigger) <= limit, grown.data)]


def _sweep_seconds(cost: Any, marginals: list[Tensor], eps: float) -> float:
    run = functools.partial(tot.solve, cost, marginals, eps=eps, tol=0)
    few, many = (timing.median_seconds(functools.partial(run, max_iter=k)) for k in (FEW_SWEEPS, MANY_SWEEPS))
    return (many - few) / (MANY_SWEEPS - FEW_SWEEPS)


def _read_seconds(cost: Tensor) -> float:
    side = round(cost.numel() ** 0.5)
    matrix, ones = cost.view(side, side), torch.ones(side)
    return min(timing.median_seconds(read) for read in (cost.sum, lambda: matrix @ ones, lambda: ones @ matrix))
