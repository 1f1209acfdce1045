"""Debiased barycentres beside POT's, each side stopped as early as the same verified error allows."""

import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_tot as tot
from experiments.benchmarks import timing
from experiments.benchmarks.problems import DIGIT_SIDE, TOL
from experiments.benchmarks.tables import Row, Table, duration, times

TARGET = 10
SHAPE_SIDE = 64
BACKWARD_TARGET, BACKWARD_SIDE = 5, 32
EXCESS = 1e-4  # In units of eps.
TOLERANCES = [10 ** (-step / 4) for step in range(8, 33)]
FIRST_ITERATIONS, GROWTH = 20, 2.0
BISECTIONS = 3  # POT then runs at most 9% more iterations than it needs.
PROBE_ITERATIONS = 30  # Enough to rank POT's settings, which all take the same steps until they underflow.
PATIENCE_SECONDS = 25.0  # No run of POT is started that would take longer.
CHECK_TOL, CHECK_SWEEPS = 1e-6, 5000  # The objective is off by about the square of the marginal error.


@dataclass(frozen=True)
class Case:
    """Square images `(k, side, side)`, `eps` in squared pixels, and whether the error is a distance or an excess."""

    name: str
    images: np.ndarray
    eps: float
    by_distance: bool

    def ours(self, tol: float, max_iter: int | None = None) -> Callable[[], Any]:
        """The call at this tolerance."""
        histograms, grid = torch.from_numpy(self.images).flatten(1), tot.Grid(self.images.shape[1:])
        return functools.partial(tot.barycenter, histograms, grid, eps=self.eps, tol=tol, max_iter=max_iter)


class Run(NamedTuple):
    """A timed setting and its error."""

    setting: str
    seconds: float
    error: float


def barycentres(peers: bool) -> Table:
    """Debiased barycentres of digits and of shapes, against POT."""
    cases = [
        Case("10 digits, eps 1", _digits(), 1.0, by_distance=True),
        Case("10 digits, eps 2", _digits(), 2.0, by_distance=True),
        Case("4 shapes on 64x64, eps 16", _shapes(SHAPE_SIDE), 16.0, by_distance=False),
    ]
    note = (
        f"eps is in squared pixels; 16 is `reg=0.004` on POT's unit square. The digits' error is the L1 distance to "
        f"the minimiser, at most {TOL:g}. At eps 16 that distance says little, since very different histograms have "
        f"nearly the least objective, so the shapes' error is the excess objective, at most {EXCESS:g} eps. The "
        "reference is torch_tot's at a far smaller `tol`; objectives come from a plain Sinkhorn in NumPy. torch_tot "
        "gets the loosest `tol` that passes, and POT the fewest iterations of its fastest setting (matrix or "
        "convolutional, NumPy or torch, float32 or float64). A run of over 2 s is timed once. `>` means that POT had "
        "not reached the error when stopped. The last row times the gradient of a random linear function in "
        "float32, at the default `tol`."
    )
    return Table("Barycentres", note, [*(_row(case, peers) for case in cases), _backward_row()])


def _backward_row() -> Row:
    histograms = torch.from_numpy(_shapes(BACKWARD_SIDE)).flatten(1).float().requires_grad_()
    call = functools.partial(tot.barycenter, histograms, tot.Grid((BACKWARD_SIDE,) * 2), eps=16.0)
    probe = torch.randn(BACKWARD_SIDE**2, generator=torch.Generator().manual_seed(0))
    pull_back = functools.partial(torch.autograd.grad, call(), histograms, probe, retain_graph=True)
    forward, backward = timing.median_seconds(call), timing.median_seconds(pull_back)
    return Row(
        f"Backward of 4 shapes on {BACKWARD_SIDE}x{BACKWARD_SIDE}, eps 16",
        {"torch_tot": duration(backward), "Over forward": times(backward / forward)},
        f"≤ {times(BACKWARD_TARGET)} forward",
        backward <= BACKWARD_TARGET * forward,
        {"seconds": backward, "forward_seconds": forward},
    )


def _row(case: Case, peers: bool) -> Row:
    print(f"  {case.name}", file=sys.stderr, flush=True)
    error_of, bound = _judge(case), TOL if case.by_distance else EXCESS
    for tol in TOLERANCES:
        if (error := error_of(case.ours(tol)())) <= bound:
            break
    seconds = timing.median_seconds(case.ours(tol))
    cells, data = {"torch_tot": duration(seconds), "Error": f"{error:.1e}"}, {"seconds": seconds, "error": error}
    if not peers:
        return Row(case.name, cells, met=None if error <= bound else False, data=data)
    peer = _best_of_pot(case, error_of, bound)
    speedup, sign = peer.seconds / seconds, "" if peer.error <= bound else "> "
    cells |= {
        "Peer": sign + duration(peer.seconds),
        "Peer's error": f"{peer.error:.1e}",
        "Peer's setting": peer.setting,
        "Speed-up": sign + times(speedup),
    }
    data |= {"peer_seconds": peer.seconds, "peer_error": peer.error, "speedup": speedup}
    return Row(case.name, cells, f"≥ {times(TARGET)}", error <= bound and speedup >= TARGET, data)


def _judge(case: Case) -> Callable[[Any], float]:
    def as_image(found: Any) -> np.ndarray:
        image = np.asarray(found).astype(np.float64).reshape(case.images.shape[1:])
        return image / image.sum()

    if case.by_distance:
        reference = as_image(case.ours(1e-12)())
        return lambda found: float(np.abs(as_image(found) - reference).sum())
    least = _objective(case, as_image(case.ours(3e-6, max_iter=20_000)()))
    return lambda found: _objective(case, as_image(found)) - least


def _objective(case: Case, image: np.ndarray) -> float:
    """The mean debiased distance to the images in units of eps, up to a constant."""
    cells = np.arange(len(image))
    kernel = np.exp(-((cells[:, None] - cells) ** 2) / case.eps)
    scalings, own = case.images, np.sqrt(image)
    for _ in range(CHECK_SWEEPS):
        received = kernel @ scalings @ kernel
        returned = kernel @ (image / received) @ kernel
        if not np.abs(scalings * returned - case.images).sum((1, 2)).max() > CHECK_TOL:
            break
        scalings = case.images / returned
        own = np.sqrt(own * image / (kernel @ own @ kernel))
    between = -(image * np.log(received) + case.images * np.log(returned)).sum() / len(case.images)
    return float(between + (image * np.log(kernel @ own @ kernel)).sum())


def _best_of_pot(case: Case, error_of: Callable[[Any], float], bound: float) -> Run:
    """Each method's fastest setting that stays finite, run for as few iterations as reach the bound."""
    runs = []
    for settings in _pot_methods(case):
        finite = {
            name: call for name, call in settings.items() if np.isfinite(np.asarray(call(PROBE_ITERATIONS))).all()
        }
        probes = {name: functools.partial(call, PROBE_ITERATIONS) for name, call in finite.items()}
        for name in sorted(probes, key=lambda name: timing.median_seconds(probes[name])):
            run = _fewest_iterations(name, finite[name], error_of, bound)
            if math.isfinite(run.error):
                runs.append(run)
                break
    return min(runs, key=lambda run: (run.error > bound, run.seconds))


def _fewest_iterations(name: str, call: Callable[[int], Any], error_of: Callable[[Any], float], bound: float) -> Run:
    def run(count: int) -> Run:
        found, seconds = timing.timed(functools.partial(call, count))
        return Run(f"{name}, {count:,} iterations", seconds, error_of(found))

    count = FIRST_ITERATIONS
    while (best := run(count)).error > bound and GROWTH * best.seconds < PATIENCE_SECONDS:
        count = round(count * GROWTH)
    for step in range(1, BISECTIONS + 1) if best.error <= bound else ():
        if (shorter := run(fewer := round(count / GROWTH ** (0.5**step)))).error <= bound:
            best, count = shorter, fewer
    if best.seconds < timing.SLOW_SECONDS:
        return best._replace(seconds=timing.median_seconds(functools.partial(call, count)))
    return best


def _pot_methods(case: Case) -> Iterator[dict[str, Callable[[int], Any]]]:
    """For each method, its settings as functions of the number of iterations."""
    from ot import bregman

    def settings(method: Callable[..., Any], arrays: list[np.ndarray], **options: float) -> dict:
        def call(inputs: list, count: int) -> Any:
            with warnings.catch_warnings(action="ignore"):
                return method(*inputs, numItermax=count, stopThr=0, **options)

        return {
            f"POT {method.__name__}, {backend}, {dtype}": functools.partial(
                call, [convert(np.ascontiguousarray(array, dtype)) for array in arrays]
            )
            for backend, convert in (("numpy", np.asarray), ("torch", torch.from_numpy))
            for dtype in ("float32", "float64")
        }

    members, side, _ = case.images.shape
    # Its default guard against underflow, 1e-15, would bias the answer past the bound.
    yield settings(
        bregman.convolutional_barycenter2d_debiased, [case.images], reg=case.eps / (side - 1) ** 2, stabThr=0
    )
    # On the shapes, a matrix takes 32 times the arithmetic of a convolution.
    if side == DIGIT_SIDE:
        matrix = tot.Grid((side, side)).dense().numpy()
        yield settings(bregman.barycenter_debiased, [case.images.reshape(members, -1).T, matrix], reg=case.eps)


def _digits() -> np.ndarray:
    """The first ten threes of scikit-learn's digits."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    return _normalized(digits.images[digits.target == 3][:10])


def _shapes(side: int) -> np.ndarray:
    """A ring, a square, a cross and a triangle."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    ring, square = abs(np.hypot(x, y) - 0.65) < 0.15, np.maximum(abs(x + 0.2), abs(y - 0.2)) < 0.5
    cross = (np.minimum(abs(x), abs(y)) < 0.15) & (np.maximum(abs(x), abs(y)) < 0.85)
    return _normalized(np.array([ring, square, cross, (y < 0.6) & (y > 2 * abs(x - 0.1) - 0.8)]))


def _normalized(images: np.ndarray) -> np.ndarray:
    return images / images.sum((1, 2), keepdims=True)
