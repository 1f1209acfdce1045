"""One large matrix, balanced and not, beside the fastest of POT, GeomLoss, OTT-JAX and RegOT."""

from dataclasses import replace

from experiments.benchmarks import ours, problems, timing
from experiments.benchmarks.compare import compare, geometric_mean
from experiments.benchmarks.problems import Problem, clouds, relative
from experiments.benchmarks.race import Candidate
from experiments.benchmarks.tables import Row, Table, duration, times

HEAVIER = 1.5  # The mass of the second marginal of an unbalanced problem.


def two(peers: bool) -> Table:
    """Two marginals, beside the fastest of POT, GeomLoss, OTT-JAX and RegOT."""
    cases = {
        **{f"(2, 1000), eps {eps} of the range": relative(clouds([1000, 1000], eps), "range") for eps in (1e-2, 1e-3)},
        "(2, 700), random cost, eps 0.02": relative(problems.random_cost([700] * 2, 0.02)),
        "sizes 300, 2000, clustered, eps 0.02": relative(clouds([300, 2000], 0.02, clustered=True)),
    }
    rows = [_beside_all(name, problem.as_dense(), peers, 1.5) for name, problem in cases.items()]
    note = (
        "From a cost matrix to the value and its gradient, which is the plan; eps in standard deviations of the cost."
    )
    return Table("Two marginals", note, [*rows, geometric_mean(rows, 3)])


def unbalanced(peers: bool) -> Table:
    """Unequal mass, beside the fastest of POT, GeomLoss and OTT-JAX."""
    balanced = relative(clouds([1000, 1000], 1e-2), "range").as_dense()
    rows = [_beside_all(f"(2, 1000), rho {k:,} eps", _unbalanced(balanced, k), peers, 3) for k in (10, 1000)]
    note = (
        f"Masses 1 and {HEAVIER}, eps 0.01 of the range, from a cost matrix to the plan. Every solver's error is "
        "recomputed from its plan."
    )
    return Table("Unequal mass", note, rows)


def rho(peers: bool) -> Table:
    """An unbalanced problem's time over that of the balanced one."""
    cases = {
        "(2, 1000)": relative(clouds([1000, 1000], 1e-2), "range").as_dense(),
        "256 x (2, 64)": relative(clouds([64, 64], 0.05, batch=(256,))).as_dense(),
        "(3, 128), dense": relative(clouds([128] * 3, 0.05)).as_dense(),
        "(4, 32), from points": relative(clouds([32] * 4, 0.05)),
        "one 8 x 8 problem": relative(clouds([8, 8], 0.05)).as_dense(),
    }
    rows = []
    for name, problem in cases.items():
        plain, *soft = (
            timing.median_seconds(ours.solve(p).call)
            for p in (problem, _unbalanced(problem, 10), _unbalanced(problem, 1000))
        )
        cells = {
            "Balanced": duration(plain),
            "rho 10 eps": times(soft[0] / plain),
            "rho 1,000 eps": times(soft[1] / plain),
        }
        rows.append(
            Row(name, cells, "≤ 1.5x", max(soft) <= 1.5 * plain, {"balanced_seconds": plain, "soft_seconds": soft})
        )
    return Table("The price of rho", "Value and gradient.", rows)


def _unbalanced(problem: Problem, multiple: float) -> Problem:
    first, second, *others = problem.marginals
    return replace(problem, marginals=[first, HEAVIER * second, *others], rho=multiple * problem.eps)


def _beside_all(name: str, problem: Problem, peers: bool, target: float) -> Row:
    candidates: list[Candidate] = []
    if peers:
        from experiments.benchmarks.peers import geom_loss, ott_jax, pot, reg_ot

        for peer in (ott_jax, pot, geom_loss, *([reg_ot] if problem.rho is None else [])):
            candidates += peer.two_marginals(problem)
    return compare(name, ours.solve(problem), candidates, target)
