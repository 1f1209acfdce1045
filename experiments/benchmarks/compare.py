"""Turns torch_tot's entry and the peers' candidates into a row of results."""

import statistics
import sys
from collections.abc import Iterable
from dataclasses import replace

import torch

from experiments.benchmarks import timing
from experiments.benchmarks.problems import TOL
from experiments.benchmarks.race import Answer, Candidate, Entry, is_accurate, race
from experiments.benchmarks.tables import Row, duration, times

# Two answers that each miss the marginals by TOL differ at first order in it, magnified by the conditioning of the
# problem. A wrong convention or a wrong gradient is far beyond these bounds.
VALUE_AGREEMENT = 10 * TOL
GRADIENT_AGREEMENT = 50 * TOL


def measure(name: str, entry: Entry, tol: float = TOL, *, once: bool = False) -> tuple[Row, Answer]:
    """Times torch_tot alone, by its first call if only `once`. The row is missed if its verified error is too large."""
    print(f"  {name}", file=sys.stderr, flush=True)
    result, seconds = timing.timed(entry.call)
    answer = entry.inspect(result)
    if not once:
        seconds = timing.median_seconds(entry.call)
    cells = {"torch_tot": duration(seconds), "Error": f"{answer.error:.1e}"}
    met = None if is_accurate(answer.error, tol) else False
    return Row(name, cells, met=met, data={"seconds": seconds, "error": answer.error}), answer


def compare(
    name: str,
    entry: Entry,
    candidates: Iterable[Candidate],
    target: float | None,
    *,
    tol: float = TOL,
    value_bound: float | None = None,
    once: bool = False,
) -> Row:
    """Times torch_tot beside the fastest accurate candidate.

    Args:
        name: The problem.
        entry: torch_tot's side.
        candidates: The peers' settings; with none, only torch_tot is timed.
        target: The least speed-up wanted. Meeting it also takes a verified error and agreement with the peer.
        tol: The marginal error that both sides must reach.
        value_bound: An absolute bound on the difference of the values, in place of the usual relative one.
        once: Whether torch_tot is timed by a single call, whose compiled code must be loaded already.
    """
    row, ours = measure(name, entry, tol, once=once)
    outcomes = race(candidates, tol)
    if not outcomes:
        return row
    best, goal = outcomes[0], f"≥ {times(target)}" if target else ""
    tried = [{"name": o.name, "status": o.status, "seconds": o.seconds if o.answer else None} for o in outcomes]
    if best.answer is None:
        cells = {"Peer's setting": "; ".join(f"{o.name}: {o.status}" for o in outcomes)}
        return Row(name, row.cells | cells, goal, row.met, row.data | {"candidates": tried})

    speedup, difference = best.seconds / row.data["seconds"], (ours.value - best.answer.value).abs()
    value_gap = float((difference / best.answer.value.abs()).max())
    agrees = value_gap <= VALUE_AGREEMENT if value_bound is None else bool(difference <= value_bound)
    cells = {
        "Peer": duration(best.seconds),
        "Peer's error": f"{best.answer.error:.1e}",
        "Peer's setting": best.name,
        "Value gap": f"{value_gap:.0e}",
    }
    data = {"peer_seconds": best.seconds, "peer_error": best.answer.error, "value_gap": value_gap, "speedup": speedup}
    if ours.gradients:
        data["gradient_gap"] = gap = _gradient_gap(ours, best.answer)
        cells["Gradient gap"] = f"{gap:.0e}"
        agrees = agrees and gap <= GRADIENT_AGREEMENT
    cells["Speed-up"] = times(speedup) if agrees else f"{times(speedup)}, but the answers differ"
    met = False if row.met is False or not agrees else speedup >= target if target else None
    return Row(name, row.cells | cells, goal, met, row.data | data | {"candidates": tried})


def with_dense(row: Row, entry: Entry) -> Row:
    """Adds the time of the same problem handed over as a dense tensor."""
    dense, _ = measure(f"{row.name}, as a dense tensor", entry)
    text = dense.cells["torch_tot"]
    if "peer_seconds" in row.data:
        text += f", {times(row.data['peer_seconds'] / dense.data['seconds'])}"
    if dense.met is False:
        text += f", but error {dense.cells['Error']}"
    return replace(row, cells=row.cells | {"As a dense tensor": text}, data=row.data | {"dense": dense.data})


def geometric_mean(rows: list[Row], target: float | None) -> Row:
    """Summarises the speed-ups, or torch_tot's times if some row has no peer."""
    if not all("speedup" in row.data for row in rows):
        seconds = statistics.geometric_mean(row.data["seconds"] for row in rows)
        return Row("Geometric mean", {"torch_tot": duration(seconds)}, data={"mean_seconds": seconds})
    mean = statistics.geometric_mean(row.data["speedup"] for row in rows)
    goal, met = (f"≥ {times(target)}", mean >= target) if target else ("", None)
    return Row("Geometric mean", {"Speed-up": times(mean)}, goal, met, {"mean_speedup": mean})


def _gradient_gap(ours: Answer, theirs: Answer) -> float:
    mine, other = (torch.cat([g.double().flatten() for g in answer.gradients]) for answer in (ours, theirs))
    return float((mine - other).norm() / other.norm())
