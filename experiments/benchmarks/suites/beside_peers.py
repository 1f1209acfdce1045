"""Suites that race torch_tot against another solver. With `peers` false, no peer is imported."""

import math

import torch

from experiments.benchmarks import ours, problems
from experiments.benchmarks.compare import compare, geometric_mean, with_dense
from experiments.benchmarks.problems import Problem, clouds, relative
from experiments.benchmarks.race import Candidate
from experiments.benchmarks.tables import Row, Table

POINT_SHAPES = [(3, 128, ()), (3, 256, ()), (4, 32, ()), (4, 64, ()), (5, 16, ()), (6, 12, ()), (3, 16, (64,))]
SMALL_EPS_ENTRIES = 4_000_000  # Beyond this the peer would take minutes at the smaller eps.
LEAST_SPEEDUP = 5  # The floor for each row of a table whose target is a mean.
LP_TOL = 1e-9  # Both sides promise exact marginals, so only float64 rounding is allowed.
SINKHORN_SWEEPS = 100_000  # Lets plain Sinkhorn stop at the tolerance, whatever its default limit.


def points(peers: bool) -> Table:
    """Point clouds to value and gradient, beside OTT-JAX."""
    rows = []
    for eps in (0.05, 0.005):
        for d, n, batch in POINT_SHAPES:
            if eps == 0.05 or math.prod(batch) * n**d < SMALL_EPS_ENTRIES:
                name = f"{f'{batch[0]} x ' if batch else ''}({d}, {n}), eps {eps}"
                rows.append(_beside_ott(name, relative(clouds([n] * d, eps, batch=batch)), peers, LEAST_SPEEDUP))
    note = "(d, n) weighted clouds in the unit square, float32; eps in units of the cost's standard deviation."
    return Table("Points to value and gradient", note, [*rows, geometric_mean(rows, 25)])


def multiview(peers: bool) -> Table:
    """Multi-view embeddings, beside OTT-JAX."""
    row = _beside_ott("4 views of 64, eps 0.2", problems.multiview(4, 64, 256, 0.2), peers, 10)
    return Table("Multi-view embeddings", "Unit vectors in 256 dimensions, cost 1 − ‖mean‖², with gradients.", [row])


def sets(peers: bool) -> Table:
    """The unordered set loss, beside POT."""
    rows = []
    for eps in (2, 0.6, 0.25):
        problem = problems.digit_sets((32, 4), eps)
        candidates: list[Candidate] = []
        if peers:
            from experiments.benchmarks.peers import pot

            candidates += pot.set_loss(problem)
        rows.append(compare(f"digit sets, eps {eps}", ours.set_loss(problem), candidates, LEAST_SPEEDUP))
    note = (
        "32 pairs of sets of 4 digits, `debias=False`, gradients in both sets; eps in squared pixels. POT's error is "
        "the worst of all pairs of members; ours is the worst of the matched pairs, rebuilt from the gradients."
    )
    return Table("Unordered set loss", note, [*rows, geometric_mean(rows, 15)])


def two(peers: bool) -> Table:
    """Two marginals, beside the fastest of POT, GeomLoss, OTT-JAX and RegOT."""
    rows = [
        _beside_all(f"(2, 1000), eps {eps}", relative(clouds([1000, 1000], eps), "range").as_dense(), peers, 2)
        for eps in (1e-2, 1e-3)
    ]
    note = "From a cost matrix to the value and its gradient, which is the plan; eps in units of the cost's range."
    return Table("Two marginals", note, rows)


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
    row = _beside_ott("(3, 8), eps 0.05", relative(clouds([8] * 3, 0.05)), peers, None)
    return Table("Latency", "Points to value and gradient; eps in units of the cost's standard deviation.", [row])


def others(peers: bool) -> Table:
    """Other sizes, marginals and costs, beside the same peers."""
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
    rows = [_beside_ott(name, relative(problem), peers, LEAST_SPEEDUP) for name, problem in cases.items()]
    matrices = {
        "sizes 300, 2000, clustered": clouds([300, 2000], 0.02, clustered=True),
        "(2, 700), random cost": problems.random_cost([700] * 2, 0.02),
    }
    for name, problem in matrices.items():
        rows.append(_beside_all(f"{name}, eps 0.02", relative(problem).as_dense(), peers, 2))
    note = "Value and gradient; eps in units of the cost's standard deviation, 0.05 unless given."
    return Table("Other problems", note, rows)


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


def _beside_ott(name: str, problem: Problem, peers: bool, target: float | None) -> Row:
    candidates: list[Candidate] = []
    if peers:
        from experiments.benchmarks.peers import ott_jax

        candidates += ott_jax.multimarginal(problem)
    row = compare(name, ours.solve(problem), candidates, target)
    return row if problem.is_dense else with_dense(row, ours.solve(problem, dense=True))


def _beside_all(name: str, problem: Problem, peers: bool, target: float) -> Row:
    candidates: list[Candidate] = []
    if peers:
        from experiments.benchmarks.peers import geom_loss, ott_jax, pot, reg_ot

        for peer in (ott_jax, pot, reg_ot, geom_loss):
            candidates += peer.two_marginals(problem)
    return compare(name, ours.solve(problem), candidates, target)
