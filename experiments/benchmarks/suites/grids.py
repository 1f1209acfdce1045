"""Heat maps, volumes and spectra whose mass has to move far."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_tot as tot
from experiments.benchmarks import checks, released, timing
from experiments.benchmarks.compare import VALUE_AGREEMENT, compare, measure
from experiments.benchmarks.problems import TOL, squared_distances
from experiments.benchmarks.race import Answer, Candidate, Entry, is_accurate
from experiments.benchmarks.tables import Row, Table, duration, megabytes, times

MAP, SPECTRUM, LINE, BATCH = (64, 64), (2048,), (100_000,), 8
BLOB, PEAK = 0.06, 0.01  # Standard deviations, as shares of a side.
RELEASED_ITEMS = 2  # The earlier release takes half a minute for a batch of sets, so it gets only this many.
SAMPLED_BINS = 2000  # A long line's error is estimated on so many bins of each side.
MEMORY_LIMIT = 1e9
OTT_ITERATIONS = 600  # Several times what its best setting needs. A compiled run cannot be interrupted.
OTT_LIGHTEST = 1e-20  # Its weights are raised to this, so that every potential is finite for Anderson mixing.
AIM = 0.9 * TOL  # The error is verified from gradients, whose rounding to float32 adds to it.


@dataclass(frozen=True)
class Maps:
    """Two batches of histograms on a grid, or of sets of them."""

    first: Tensor
    second: Tensor
    shape: tuple[int, ...]
    power: float = 2
    eps: float = 2.0


def grids(peers: bool) -> Table:
    """Heat maps and spectra, beside an earlier release and OTT-JAX."""
    sources, targets = _mixtures(MAP, (2, BATCH), 4, BLOB)
    far, mixtures = _far_blobs(MAP), Maps(sources, targets, MAP)
    heat = Maps(_noise(MAP, (BATCH, 4)), _mixtures(MAP, (BATCH, 4), 1, BLOB), MAP)
    spectra = Maps(_noise(SPECTRUM, (BATCH, 2)), _mixtures(SPECTRUM, (BATCH, 2), 4, PEAK), SPECTRUM, power=1)
    rows = [
        _beside_the_release("far blobs, 64 x 64", far, peers),
        _beside_the_release("mixtures of four blobs, 64 x 64", mixtures, peers),
        _beside_the_release("sets of 4 maps, noise against blobs", heat, peers),
        _beside_the_release("sets of 2 spectra of 2,048 bins, power 1", spectra, peers),
        compare("far blobs, 64 x 64, beside OTT-JAX", _solve(far), _ott_jax(far) if peers else [], 10),
    ]
    note = (
        f"{BATCH} pairs at eps 2 in float32, with gradients in both. {released.VERSION} is timed once; on sets it gets "
        f"{RELEASED_ITEMS} pairs, and its time is scaled to {BATCH}. Sets are timed debiased; their error is that of "
        "the matched pairs under `debias=False`, whose gradients are the potentials."
    )
    return Table("Grids", note, rows)


def growth(peers: bool) -> Table:
    """The same far blobs on ever finer grids."""
    rows: list[Row] = []
    for shape, smaller in (MAP, None), ((128, 128), 0), ((256, 256), 1), ((32, 32, 32), 0):
        maps = _far_blobs(shape)
        # A gradient is the potential over the weights' sum, and these potentials would magnify its rounding.
        first, second = (torch.nn.functional.normalize(side.double(), 1, -1) for side in (maps.first, maps.second))
        maps = replace(maps, first=first, second=second)
        row, _ = measure(" x ".join(map(str, shape)), _solve(maps))
        row = replace(row, data=row.data | {"cells": math.prod(shape)})
        if smaller is not None:
            slower, larger = (row.data[key] / rows[smaller].data[key] for key in ("seconds", "cells"))
            rate = slower ** (1 / math.log(larger, 4))
            cells = row.cells | {"Growth for 4x the cells": times(rate)}
            row = Row(row.name, cells, "≤ 8x", row.met is None and rate <= 8, row.data | {"growth": rate})
        rows.append(row)
    note = (
        f"{BATCH} pairs, with gradients. eps stays at 2 squared cells, so a finer grid is also a sharper problem. In "
        "float64, since float32 gradients of this size are too coarse to verify. The volume is set against 64 x 64."
    )
    return Table("Larger grids", note, rows)


def lines(peers: bool) -> Table:
    """A line of 100,000 bins: time and peak memory."""
    rows = []
    for power in (1, 2):
        seconds, peak, error = timing.in_fresh_process(_measure_line, power)
        cells = {"Time": duration(seconds), "Peak memory": megabytes(peak), "Error": f"{error:.1e}"}
        met, data = peak <= MEMORY_LIMIT and is_accurate(error, TOL), {"seconds": seconds, "peak_bytes": peak}
        rows.append(Row(f"power {power}", cells, f"≤ {megabytes(MEMORY_LIMIT)}", met, data | {"error": error}))
    note = (
        "One pair of mixtures of four peaks in float64, with gradients; eps blurs over 100 bins. Peak resident memory "
        f"of a fresh process. The error is estimated from {SAMPLED_BINS} quantiles of each side, each summed in full."
    )
    return Table("A line of 100,000 bins", note, rows)


def _blobs(shape: tuple[int, ...], centres: Tensor, width: float) -> Tensor:
    """The sum of Gaussians at `centres` `(..., blobs, axes)` in the unit cube."""
    places = torch.stack(torch.meshgrid(*(torch.linspace(0, 1, side) for side in shape), indexing="ij"), -1)
    return (squared_distances(places.flatten(0, -2), centres) / (-2 * width**2)).logsumexp(-1).softmax(-1)


def _far_blobs(shape: tuple[int, ...]) -> Maps:
    near, far = 0.2 * torch.rand(2, BATCH, 1, len(shape), generator=torch.Generator().manual_seed(0))
    return Maps(_blobs(shape, 0.1 + near, BLOB), _blobs(shape, 0.7 + far, 1.3 * BLOB), shape)


def _mixtures(shape: tuple[int, ...], batch: tuple[int, ...], blobs: int, width: float) -> Tensor:
    centres = torch.rand(*batch, blobs, len(shape), generator=torch.Generator().manual_seed(0))
    return _blobs(shape, 0.1 + 0.8 * centres, width)


def _noise(shape: tuple[int, ...], batch: tuple[int, ...]) -> Tensor:
    return torch.randn(*batch, math.prod(shape), generator=torch.Generator().manual_seed(1)).softmax(-1)


def _error(maps: Maps, scalings: list[Tensor]) -> float:
    """Sums every term of the plan of mass 1, in logarithms and one axis at a time."""
    weights = [side.flatten(0, -2) for side in (maps.first, maps.second)]
    logs = [side.flatten(0, -2) for side in scalings]
    errors = torch.zeros(len(weights[0]), dtype=torch.float64)
    for item in range(len(errors)):
        for side in range(2):
            incoming = logs[1 - side][item]
            for length in maps.shape:
                cells = torch.arange(length, dtype=torch.float64)
                exponents = (cells[:, None] - cells).abs().pow(maps.power) / -maps.eps
                incoming = (incoming.reshape(length, -1).T[:, None] + exponents).logsumexp(-1)
            errors[item] += ((incoming.flatten() + logs[side][item]).softmax(0) - weights[side][item]).abs().sum()
    return float(errors.max())


def _answer(maps: Maps, value: Tensor, potentials: list[Tensor], scalings: list[Tensor]) -> Answer:
    """Gradients are compared in the logits: at a cell without mass, a peer's potential is not finite."""
    in_logits = [p * (f - (p * f).sum(-1, keepdim=True)) for p, f in zip((maps.first, maps.second), potentials)]
    return Answer(value, in_logits, _error(maps, scalings))


def _solve(maps: Maps, library: Any = tot) -> Entry:
    weights = maps.first, maps.second
    leaves = [side.detach().requires_grad_() for side in weights]

    def call() -> tuple[Tensor, list[Tensor]]:
        value = library.solve(library.Grid(maps.shape, maps.power), leaves, eps=maps.eps, tol=AIM).value
        return value.detach(), list(torch.autograd.grad(value.sum(), leaves))

    return Entry(
        call, lambda result: _answer(maps, result[0], result[1], checks.log_scalings(result[1], weights, maps.eps))
    )


def _set_loss(maps: Maps, library: Any = tot) -> Entry:
    sets = [side.detach().requires_grad_() for side in (maps.first, maps.second)]
    given = *sets, library.Grid(maps.shape, maps.power)

    def call(debias: bool = True) -> tuple[Tensor, list[Tensor]]:
        distance = library.set_distance(*given, eps=maps.eps, debias=debias, tol=AIM)
        return distance.detach(), list(torch.autograd.grad(distance.sum(), sets))

    def inspect(result: tuple[Tensor, list[Tensor]]) -> Answer:
        _, (f, g) = call(debias=False)
        order = library.match_sets(*given, eps=maps.eps, debias=False, tol=AIM).order[..., None]
        matched = replace(maps, second=maps.second.take_along_dim(order, -2))
        scalings = checks.log_scalings([f, g.take_along_dim(order, -2)], [matched.first, matched.second], maps.eps)
        return Answer(*result, _error(matched, scalings))

    return Entry(call, inspect)


def _beside_the_release(name: str, maps: Maps, peers: bool) -> Row:
    entry, items = (_set_loss, RELEASED_ITEMS) if maps.first.ndim == 3 else (_solve, BATCH)
    row, answer = measure(name, entry(maps))
    if not peers:
        return row
    rival = entry(replace(maps, first=maps.first[:items], second=maps.second[:items]), released.library())
    (value, _), seconds = timing.timed(rival.call)
    seconds, gap = seconds * BATCH / items, float((answer.value[:items] / value - 1).abs().max())
    speedup = seconds / row.data["seconds"]
    cells = {
        "Peer": duration(seconds),
        "Peer's setting": f"torch_tot {released.VERSION}",
        "Value gap": f"{gap:.0e}",
        "Speed-up": times(speedup),
    }
    met = row.met is None and gap <= VALUE_AGREEMENT and speedup >= 20
    return Row(name, row.cells | cells, "≥ 20x", met, row.data | {"peer_seconds": seconds, "speedup": speedup})


def _ott_jax(maps: Maps) -> Iterator[Candidate]:
    """Yields `Sinkhorn` on its `Grid`, compiled beforehand. Each pair stops by itself, and no backward pass is run."""
    import jax
    from ott.geometry.epsilon_scheduler import Epsilon
    from ott.geometry.grid import Grid
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    from experiments.benchmarks.peers.ott_jax import SINKHORN_SETTINGS

    weights = maps.first.clamp(min=OTT_LIGHTEST), maps.second.clamp(min=OTT_LIGHTEST)
    arrays = tuple(jax.numpy.asarray(side.numpy()) for side in weights)

    def inspect(result: Any) -> Answer:
        found = [torch.from_numpy(np.array(f)).double() for f in result]
        logs = [f / maps.eps for f in found]
        potentials = [f - maps.eps * p.double().log() for f, p in zip(found, weights)]
        value = (potentials[0] * maps.first + potentials[1] * maps.second).sum(-1)
        return _answer(maps, value, potentials, logs)

    def candidate(name: str, options: dict[str, Any], eps: Any) -> Candidate:
        def solve(pairs: Any, threshold: float) -> Any:
            grid = Grid(x=[jax.numpy.arange(side, dtype=float) for side in maps.shape], epsilon=eps)
            solver = Sinkhorn(threshold=threshold, max_iterations=OTT_ITERATIONS, **options)
            return jax.lax.map(lambda pair: solver(LinearProblem(grid, *pair)).potentials, pairs)

        compiled = functools.cache(lambda: jax.jit(solve).lower(arrays, 1.0).compile())

        def prepare(threshold: float) -> Entry:
            run = compiled()
            return Entry(lambda: jax.block_until_ready(run(arrays, threshold)), inspect)

        return Candidate(f"OTT-JAX Sinkhorn on Grid, {name}", prepare)

    for name, options in SINKHORN_SETTINGS.items():
        yield candidate(name, options, maps.eps)
        yield candidate(f"{name}, falling eps", options, Epsilon(maps.eps, init=50.0, decay=0.8))


def _measure_line(power: float) -> tuple[float, int, float]:
    first, second = (side / side.sum() for side in _mixtures(LINE, (2,), 4, 2 * PEAK).double())
    maps = Maps(first, second, LINE, power, eps=100.0**power)
    call = _solve(maps).call
    value, (f, g) = call()
    seconds, peak = timing.timed(call)[1], timing.peak_bytes()
    # A gradient leaves the potentials' constant open, and the value fixes it.
    logs = checks.log_scalings([f + value - f @ first - g @ second, g], [first, second], maps.eps)
    bins, error = torch.arange(LINE[0], dtype=torch.float64), 0.0
    for side, weights in enumerate((first, second)):
        for own in torch.searchsorted(weights.cumsum(0), (torch.arange(SAMPLED_BINS).double() + 0.5) / SAMPLED_BINS):
            mass = (logs[side][own] + logs[1 - side] - (bins - own).abs().pow(power) / maps.eps).logsumexp(0).exp()
            error += abs(float(mass / weights[own]) - 1) / SAMPLED_BINS
    return seconds, peak, error
