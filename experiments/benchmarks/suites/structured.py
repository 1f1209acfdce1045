"""Problems whose tensor fits in no memory, each timed in a process of its own."""

import functools
from collections.abc import Callable

import torch_tot as tot
from experiments.benchmarks import checks, ours, problems, timing
from experiments.benchmarks.problems import TOL
from experiments.benchmarks.race import is_accurate
from experiments.benchmarks.tables import Row, Table, duration, megabytes

MEMORY_LIMIT = 1.5e9  # For the whole process, the interpreter and torch included.
GRID_SIDE = 128

Case = tuple[Callable[[], object], Callable[[], float]]  # The timed call, and the check of its marginal error.


def structured(peers: bool) -> Table:
    """Cycles, grids and `combine="max"`: time and peak memory."""
    cases = [
        ("cycle of 10 clouds of 64, eps 0.05", "64^10", 0.5, functools.partial(_ring, "cycle", 10, 64, 0.05)),
        ("complete graph of 3 clouds of 1,000, eps 0.05", "1e9", 5, _triangle),
        ('ordered `combine="max"`, 16 digits against 16, eps 0.1', "64^32", 1, _bottleneck),
        ("sets of two 128x128 histograms on a `Grid`, eps 30", "16384^4", 5, _grid),
    ]
    rows = []
    for name, entries, limit, build in cases:
        seconds, peak, error = timing.in_fresh_process(_measure, build)
        cells = {"Entries": entries, "Time": duration(seconds), "Peak memory": megabytes(peak), "Error": f"{error:.1e}"}
        met = seconds <= limit and peak <= MEMORY_LIMIT and is_accurate(error, TOL)
        data = {"seconds": seconds, "peak_bytes": peak, "error": error}
        rows.append(Row(name, cells, f"≤ {limit} s, ≤ {megabytes(MEMORY_LIMIT)}", met, data))
    note = (
        "Value and gradient in float32; peak resident memory of a fresh process. Errors come from float64 message "
        "passing. The set distances are timed debiased, as by default; their error is that of a second call with "
        "`debias=False`, whose gradients are the potentials."
    )
    return Table("Structured costs", note, rows)


def _measure(build: Callable[[], Case]) -> tuple[float, int, float]:
    timing.warm_up()
    call, check = build()
    seconds = timing.median_seconds(call)
    # Read before the check, whose float64 arrays are not the library's.
    peak = timing.peak_bytes()
    return seconds, peak, check()


def _ring(graph: str, d: int, n: int, eps: float) -> Case:
    entry = ours.solve(problems.clouds([n] * d, eps), graph=graph)
    return entry.call, lambda: entry.inspect(entry.call()).error


def _triangle() -> Case:
    problem = problems.clouds([1000] * 3, 0.05)
    entry = ours.solve(problem)

    def check() -> float:
        scalings = checks.log_scalings(entry.call()[0].potentials, problem.marginals, problem.eps)
        return checks.ring_error(problem, scalings)

    return entry.call, check


def _bottleneck() -> Case:
    problem = problems.digit_sets((16,), 0.1, squared=False)
    make = functools.partial(
        ours.set_call, problem.first, problem.second, problem.ground, eps=problem.eps, ordered=True, combine="max"
    )
    return make(), lambda: checks.max_error(problem, make(debias=False)()[1])


def _grid() -> Case:
    (first, second), grid, eps = problems.blob_sets(2, GRID_SIDE), tot.Grid((GRID_SIDE, GRID_SIDE)), 30.0

    def check() -> float:
        _, (f, g) = ours.set_call(first, second, grid, eps=eps, debias=False)()
        order = tot.match_sets(first, second, grid, eps=eps, debias=False, tol=TOL).order
        return checks.grid_error([first, second[order]], [f, g[order]], GRID_SIDE, eps)

    return ours.set_call(first, second, grid, eps=eps), check
