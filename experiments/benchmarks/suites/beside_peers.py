"""Suites that race torch_tot against another solver. With `peers` false, no peer is imported."""

import math
from dataclasses import replace

import torch

from experiments.benchmarks import ours, problems
from experiments.benchmarks.compare import compare, geometric_mean, with_dense
from experiments.benchmarks.problems import Problem, clouds, relative
from experiments.benchmarks.race import Candidate
from experiments.benchmarks.tables import Row, Table, times

POINT_SHAPES = [(3, 128, ()), (3, 256, ()), (4, 32, ()), (4, 64, ()), (5, 16, ()), (6, 12, ()), (3, 16, (64,))]
SMALL_EPS_ENTRIES = 4_000_000  # Beyond this the peer would take minutes at the smaller eps.
POINTS_MEAN, POINTS_LEAST, OTHERS_LEAST = 150, 25, 3  # The speed-ups wanted.
LP_TOL = 1e-9  # Both sides promise exact marginals, so only float64 rounding is allowed.
SINKHORN_SWEEPS = 100_000  # Lets plain Sinkhorn stop at the tolerance, whatever its default limit.


def points(peers: bool) -> Table:
    """Point clouds to value and gradient, beside OTT-JAX."""
    rows = []
    for eps in (0.05, 0.005):
        for d, n, batch in POINT_SHAPES:
            if eps == 0.05 or math.prod(batch) * n**d < SMALL_EPS_ENTRIES:
                name = f"{f'{batch[0]} x ' if batch else ''}({d}, {n}), eps {eps}"
                rows.append(_beside_ott(name, relative(clouds([n] * d, eps, batch=batch)), peers, POINTS_LEAST))
    note = "(d, n) weighted clouds in the unit square, float32; eps in units of the cost's standard deviation."
    return Table("Points to value and gradient", note, [*rows, geometric_mean(rows, POINTS_MEAN)])


def multiview(peers: bool) -> Table:
    """Multi-view embeddings, beside OTT-JAX."""
    row = _beside_ott("4 views of 64, eps 0.2", problems.multiview(4, 64, 256, 0.2), peers, 12, dense_target=2)
    return Table("Multi-view embeddings", "Unit vectors in 256 dimensions, cost 1 − ‖mean‖², with gradients.", [row])


def approximate(peers: bool) -> Table:
    """A certified plan, beside HiGHS."""
    rows = []
    for d, n in ((3, 64), (4, 24)):
        problem = clouds([n] * d, 0).as_dense(torch.float64)
        delta = 1e-4 * float(problem.cost().max() - problem.cost().min())
        candidates: list[Candidate] = []
        if peers:
            from experiments.benchmarks.peers import highs

            candidates += highs.linear_program(problem)
        entry = ours.approximate(problem, delta)
        rows.append(compare(f"approximate ({d}, {n})", entry, candidates, 10, tol=LP_TOL, value_bound=delta))
    note = "Dense float64 costs. Our plan must cost within delta = 1e-4 x the range of HiGHS's exact optimum."
    return Table("Approximating the linear program", note, rows)


def tiny(peers: bool) -> Table:
    """The latency of one tiny problem, beside OTT-JAX."""
    problem = relative(clouds([8] * 3, 0.05))
    rows = [
        _beside_ott("(3, 8) from a dense cost, eps 0.05", problem.as_dense(), peers, 1),
        _beside_ott("(3, 8) from points, eps 0.05", problem, peers, None),
    ]
    return Table("Latency", "Value and gradient; eps in units of the cost's standard deviation.", rows)


def others(peers: bool) -> Table:
    """Other sizes, marginals and costs, beside OTT-JAX."""
    cases = {
        "sizes 20, 300, 75": clouds([20, 300, 75], 0.05),
        "(8, 5)": clouds([5] * 8, 0.05),
        "(3, 48), eps 0.01": clouds([48] * 3, 0.01),
        "(3, 100), sparse marginals": clouds([100] * 3, 0.05, weights="sparse"),
        "(4, 24), peaked marginals": clouds([24] * 4, 0.05, weights="peaked"),
        "(3, 100), clustered": clouds([100] * 3, 0.05, clustered=True),
        "(4, 20), clustered, eps 0.01": clouds([20] * 4, 0.01, clustered=True),
        "(3, 128), random cost": problems.random_cost([128] * 3, 0.05),
        "(4, 32), random cost, eps 0.005": problems.random_cost([32] * 4, 0.005),
    }
    rows = [_beside_ott(name, relative(problem), peers, OTHERS_LEAST) for name, problem in cases.items()]
    note = "Value and gradient; eps in units of the cost's standard deviation, 0.05 unless given."
    return Table("Other problems", note, rows)


def untuned(peers: bool) -> Table:
    """Problems that no constant of the solver was chosen on, beside OTT-JAX."""
    cases = {
        "sizes 150, 7, 90": clouds([150, 7, 90], 0.03),
        "sizes 9, 40, 17, 30, peaked marginals": clouds([9, 40, 17, 30], 0.02, weights="peaked"),
        "(7, 6), clustered": clouds([6] * 7, 0.1, clustered=True),
        "16 x (4, 10), eps 0.01": clouds([10] * 4, 0.01, batch=(16,)),
        "(3, 70) dense, sparse marginals, eps 0.002": clouds([70] * 3, 0.002, weights="sparse").as_dense(),
        "(5, 13), random cost, eps 0.01": problems.random_cost([13] * 5, 0.01),
    }
    rows = [_beside_ott(name, relative(problem), peers, None) for name, problem in cases.items()]
    note = "Value and gradient; eps in units of the cost's standard deviation, from 0.02 to 0.1 unless given."
    return Table("Problems not tuned on", note, rows)


def methods(peers: bool) -> Table:
    """`method="auto"` beside `method="sinkhorn"`."""
    problem = relative(clouds([32] * 4, 0.005)).as_dense()
    plain = Candidate(
        'torch_tot, method="sinkhorn"',
        lambda threshold: ours.solve(problem, method="sinkhorn", tol=threshold, max_iter=SINKHORN_SWEEPS),
    )
    row = compare("(4, 32) dense, eps 0.005", ours.solve(problem), [plain] if peers else [], 100)
    note = "Value and gradient of a dense cost; eps in units of its standard deviation."
    return Table("The default method against plain Sinkhorn", note, [row])


def _beside_ott(
    name: str, problem: Problem, peers: bool, target: float | None, dense_target: float | None = None
) -> Row:
    candidates: list[Candidate] = []
    if peers:
        from experiments.benchmarks.peers import ott_jax

        candidates += ott_jax.multimarginal(problem)
    row = compare(name, ours.solve(problem), candidates, target)
    if problem.is_dense:
        return row
    row = with_dense(row, ours.solve(problem, dense=True))
    if dense_target is None or "peer_seconds" not in row.data:
        return row
    is_met = row.met and row.data["peer_seconds"] / row.data["dense"]["seconds"] >= dense_target
    return replace(row, target=f"{row.target}, and ≥ {times(dense_target)} dense", met=is_met)
