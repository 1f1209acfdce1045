"""Finds the fastest setting of the peers that reaches the accuracy asked."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from experiments.benchmarks import timing

ERROR_SLACK = 1.02  # A float32 solver that stops just under its tolerance can measure just over it in float64.
MAX_ATTEMPTS = 8  # A threshold tightened in proportion to the miss lands within a few tries, or never.
AIM = 0.97  # Aims just inside the tolerance, so that a second try usually passes.
LEAST_TIGHTENING = 0.85  # Peers test their error only every few sweeps, so a smaller change may alter nothing.
HOPELESS_ERROR = 0.5  # An error this large comes from underflow, which no threshold repairs.
PATIENCE_SECONDS = 300.0  # Bounds the run while no setting has succeeded; several times the slowest row.
CONTENTION = 1.5  # One timing is noisy, so a setting is dropped only when this much slower than the best.
MIN_DEADLINE_SECONDS = 0.2  # A first call also pays for waking threads, which would disqualify a quick setting.


@dataclass(frozen=True)
class Answer:
    """A solver's result in torch_tot's convention, with its marginal error recomputed in float64."""

    value: Tensor
    gradients: list[Tensor]
    error: float


@dataclass(frozen=True)
class Entry:
    """A solver ready to run: `call` is timed, and `inspect`, which reads its result, is not."""

    call: Callable[[], Any]
    inspect: Callable[[Any], Answer]


@dataclass(frozen=True)
class Candidate:
    """One setting of a peer.

    Attributes:
        name: The peer and its setting.
        prepare: Makes the entry for a stopping threshold, in whatever norm the peer uses. Compilation belongs here.
    """

    name: str
    prepare: Callable[[float], Entry]


@dataclass(frozen=True)
class Outcome:
    """How a candidate did. Only one that reached the accuracy has an answer and a finite time."""

    name: str
    status: str
    seconds: float = math.inf
    answer: Answer | None = None


def is_accurate(error: float, tol: float) -> bool:
    """Applies the one test of accuracy that both sides must pass."""
    return error <= tol * ERROR_SLACK


def race(candidates: Iterable[Candidate], tol: float) -> list[Outcome]:
    """Tries each candidate, and returns the outcomes with the fastest accurate one first."""
    outcomes: list[Outcome] = []
    for candidate in candidates:
        best = min((outcome.seconds for outcome in outcomes), default=math.inf)
        limit = min(PATIENCE_SECONDS, max(CONTENTION * best, MIN_DEADLINE_SECONDS))
        outcomes.append(_try(candidate, tol, limit))
    return sorted(outcomes, key=lambda outcome: outcome.seconds)


def _try(candidate: Candidate, tol: float, limit: float) -> Outcome:
    """Tightens the peer's own threshold from `tol` until the verified error passes, so that it does no spare work."""
    threshold = tol
    for _ in range(MAX_ATTEMPTS):
        entry = candidate.prepare(threshold)
        timing.settle()
        try:
            # GeomLoss turns grad mode off by hand, and would leave it so if the deadline interrupted it.
            with torch.enable_grad(), timing.deadline(limit):
                result, seconds = timing.timed(entry.call)
        except TimeoutError:
            return Outcome(candidate.name, f"stopped after {limit:.3g} s")
        answer = entry.inspect(result)
        if is_accurate(answer.error, tol):
            if seconds < timing.SLOW_SECONDS:
                seconds = timing.median_seconds(entry.call)
            return Outcome(candidate.name, f"accurate at threshold {threshold:.2g}", seconds, answer)
        if not answer.error < HOPELESS_ERROR:
            break
        threshold *= min(LEAST_TIGHTENING, AIM * tol / answer.error)
    return Outcome(candidate.name, f"missed the accuracy, with error {answer.error:.2g}")
