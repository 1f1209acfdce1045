"""`Points`: one pair of large clouds, and a batch of small ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import compare, timing
from experiments.benchmarks.cloud_pairs import CloudPairs, in_the_cube
from experiments.benchmarks.problems import TOL
from experiments.benchmarks.race import Answer, Entry
from experiments.benchmarks.tables import Row, Table, duration, megabytes

LARGE, EPS = 20_000, 0.01
UNBUILT, MOST_SWEEPS = 50_000, 3
MEMORY_LIMIT = 700e6  # For the whole process, the interpreter and torch included.


def clouds(peers: bool) -> Table:
    """Two clouds of 20,000 points, and 64 debiased pairs of 100."""
    note = (
        "Value and gradient in both clouds, in float32, between uniform points in the unit cube. Memory is the peak of "
        "a fresh process. On the large pair, OTT-JAX runs once. POT's lazy solver is estimated: one iteration's time, "
        "by the iterations that it needs on 1,000 points. GeomLoss races there if `pykeops` is installed. "
        "A debiased error is the worst of the three plans; torch_tot's comes from calls of `solve` on each."
    )
    return Table("Point clouds", note, [_large(peers), _small(peers, EPS), _small(peers, 5 * EPS)])


def unbuilt(peers: bool) -> Table:
    """`apply`, `argmax` and `sample` on two clouds of 50,000 points."""
    note = (
        "Between uniform points in the unit cube, in float32, where the plan would take 10 GB. `apply` moves the three "
        "coordinates. A sweep's time is half of what two more iterations add to a solve that starts at the optimum."
    )
    return Table("Reading a plan without building it", note, [_unbuilt(EPS), _unbuilt(EPS / 10)])


def _unbuilt(eps: float, points: int = UNBUILT) -> Row:
    pairs = in_the_cube(1, points, eps)
    solve = partial(tot.solve, tot.Points(pairs.x, pairs.y), [None, None], eps=eps)
    solution = solve(tol=TOL)
    warm = partial(solve, tol=0, init=solution.potentials)
    one, three = (timing.median_seconds(partial(warm, max_iter=count)) for count in (1, 3))
    calls: dict[str, Callable[[], object]] = {"apply": partial(solution.apply, pairs.y), "argmax": solution.argmax}
    calls["1,000 samples"] = partial(solution.sample, 1000)
    seconds = {name: timing.median_seconds(call) for name, call in calls.items()} | {"A sweep": (three - one) / 2}
    sweeps = seconds["apply"] / seconds["A sweep"]
    cells = {name: duration(own) for name, own in seconds.items()} | {"apply, in sweeps": f"{sweeps:.1f}"}
    name, data = f"two clouds of {points:,}, eps {eps:g}", {"times": seconds, "sweeps": sweeps}
    return Row(name, cells, f"≤ {MOST_SWEEPS} sweeps", sweeps <= MOST_SWEEPS, data)


def _large(peers: bool, points: int = LARGE) -> Row:
    pairs, rivals, cells = in_the_cube(1, points, EPS), [], {}
    if peers:
        from experiments.benchmarks.peers import point_clouds

        rivals = [point_clouds.online_ott(pairs)]
        cells["Other peers"] = f"POT, lazy: about {duration(point_clouds.lazy_pot_seconds(pairs))}"
        if point_clouds.has_keops():
            rivals += [point_clouds.keops(pairs, backend) for backend in ("multiscale", "online")]
            usual = point_clouds.keops_entry(pairs, point_clouds.USUAL_SCALING, "multiscale")
            result, seconds = timing.timed(usual.call)
            cells["Other peers"] += (
                f"; GeomLoss's default: {duration(seconds)}, error {usual.inspect(result).error:.1e}"
            )
    row = compare.compare(f"two clouds of {points:,}, eps {EPS}", _solve(pairs), rivals, 3)
    peak = timing.in_fresh_process(_peak, points)
    return Row(
        row.name,
        row.cells | cells | {"Peak memory": megabytes(peak)},
        ", ".join(filter(None, [row.target, f"≤ {megabytes(MEMORY_LIMIT)}"])),
        row.met if peak <= MEMORY_LIMIT else False,
        row.data | {"peak_bytes": peak},
    )


def _small(peers: bool, eps: float) -> Row:
    pairs = in_the_cube(64, 100, eps)
    name = f"64 pairs of 100, debiased, eps {eps:g}"
    if not peers:
        return compare.compare(name, _distance(pairs), [], 5)
    from experiments.benchmarks.peers import point_clouds

    row = compare.compare(name, _distance(pairs), point_clouds.debiased(pairs), 5)
    usual = point_clouds.geomloss_entry(pairs, point_clouds.USUAL_SCALING)
    seconds, error = timing.median_seconds(usual.call), usual.inspect(usual.call()).error
    return replace(
        row, cells=row.cells | {"Other peers": f"GeomLoss's default: {duration(seconds)}, error {error:.1e}"}
    )


def _peak(points: int) -> int:
    _solve(in_the_cube(1, points, EPS)).call()
    return timing.peak_bytes()


def _solve(pairs: CloudPairs) -> Entry:
    ends = pairs.leaves()

    def call() -> tuple[Any, ...]:
        solution = tot.solve(tot.Points(*ends), [None, None], eps=pairs.eps, tol=TOL)
        return solution, torch.autograd.grad(solution.value.sum(), ends)

    def inspect(result: tuple[Any, ...]) -> Answer:
        solution, gradients = result
        return Answer(solution.value.detach(), list(gradients), pairs.error(*solution.potentials))

    return Entry(call, inspect)


def _distance(pairs: CloudPairs) -> Entry:
    ends = pairs.leaves()

    def call() -> tuple[Tensor, list[Tensor]]:
        distance = tot.distance(None, None, tot.Points(*ends), eps=pairs.eps, tol=TOL)
        return distance.detach(), list(torch.autograd.grad(distance.sum(), ends))

    def inspect(result: tuple[Tensor, list[Tensor]]) -> Answer:
        terms = pairs.with_self_terms()
        solution = tot.solve(tot.Points(terms.x, terms.y), [None, None], eps=pairs.eps, tol=TOL)
        return Answer(*result, terms.error(*solution.potentials))

    return Entry(call, inspect)
