"""Random barycentres, each judged by the transport solver, which shares none of the barycentre's iteration.

Run many more draws than the suite does with `python -m tests.random_barycenters FIRST_SEED COUNT [BACKEND]`.
"""

import math
import random
import sys
from collections import Counter
from dataclasses import dataclass

import torch

import torch_tot as tot

DOUBLE = {"dtype": torch.float64}
KINDS = ["line", "grid", "large grid", "points", "symmetric", "asymmetric", "banded"]
# The answer's objective may exceed a rival's by this many `tol`, in units of the cost's range.
EXCESS = 10


@dataclass
class Draw:
    """`matrix` is the `cost` written out in float64. `width` is eps over the cost between neighbouring bins."""

    kind: str
    histograms: torch.Tensor
    weights: torch.Tensor
    cost: object
    matrix: torch.Tensor
    eps: float
    width: float
    debias: bool

    def solve(self, **options):
        given = {"eps": self.eps, "weights": self.weights, "debias": self.debias, "on_failure": "raise"}
        return tot.barycenter(self.histograms, self.cost, **given | options)

    def __str__(self):
        form = f"{self.kind}, {tuple(self.histograms.shape)}, {self.histograms.dtype}, debias={self.debias}"
        return f"{form}, eps of {self.width:.2g} neighbours"


def draw_cost(rng, kind, unit, dtype):
    """The cost, and its matrix in float64."""
    if kind in ("line", "grid", "large grid"):
        sides = {"line": [(2, 40)], "grid": [(2, 7)] * 2, "large grid": [(10, 13), (11, 14)]}[kind]
        power = rng.choice([1, 1.5, 2, 2])
        grid = tot.Grid([rng.randint(*side) for side in sides], power, unit ** (1 / power), periodic=rng.random() < 0.2)
        return grid, grid.dense(**DOUBLE)
    points = torch.rand(rng.randint(2, 30), rng.randint(1, 3), **DOUBLE)
    if kind == "points":
        points = (points * math.sqrt(unit)).to(dtype)
        return tot.Points(points), (points.double()[:, None] - points.double()).square().sum(-1)
    matrix = (points[:, None] - points).norm(dim=-1) ** rng.choice([1, 2])
    if kind == "asymmetric":
        matrix = matrix * (1 + rng.choice([0.1, 1]) * torch.rand_like(matrix))
    if kind == "banded":
        # Every bin can reach the most central one, so that a barycentre exists.
        matrix = matrix.masked_fill(matrix > rng.uniform(1.01, 1.5) * matrix.amax(1).min(), math.inf)
    matrix = (unit * (matrix + rng.choice([0, 0, 3]))).to(dtype)
    return matrix, matrix.double()


def draw_histograms(rng, members, bins):
    masses = torch.rand(members, bins, **DOUBLE) ** rng.choice([1, 1, 8])
    share = rng.choice([1, 1, 0.5, 0.15, 0])
    masses *= torch.rand(members, bins) < share
    masses[range(members), torch.randint(bins, (members,))] += 0.5
    if rng.random() < 0.1:
        masses = masses[:1] * (1 + rng.choice([0, 1e-3]) * torch.rand_like(masses))
    return masses / masses.sum(-1, keepdim=True)


def draw(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    kind, dtype = rng.choice(KINDS), rng.choice([torch.float32, torch.float64])
    cost, matrix = draw_cost(rng, kind, rng.choice([1, 10 ** rng.uniform(-6, 6)]), dtype)
    members, bins = rng.randint(1, 5), len(matrix)
    weights = torch.rand(members, **DOUBLE) ** rng.choice([0, 1, 4])
    if members > 1 and rng.random() < 0.1:
        weights[0] = 0
    neighbours = (matrix - matrix.diagonal()).fill_diagonal_(math.inf).amin(1).median().item()
    width = 10 ** rng.choice([rng.uniform(-0.5, 0.7), rng.uniform(-0.5, 0.7), rng.uniform(-3, 0), rng.uniform(0, 5)])
    histograms, debias = draw_histograms(rng, members, bins).to(dtype), rng.random() < 0.6
    return Draw(kind, histograms, weights.to(dtype), cost, matrix, width * neighbours, width, debias)


def objectives(case, candidates):
    """Each candidate's objective up to a constant, by transport between it and the members that count."""
    counts = case.weights > 0
    members, weights = case.histograms[counts].double(), case.weights[counts].double()
    options = {"eps": case.eps, "tol": 1e-10, "normalize": True, "on_failure": "ignore"}
    with tot.backend("auto"):
        between = tot.solve(case.matrix, [candidates[:, None], members], **options)
        values = between.entropic_value @ (weights / weights.sum())
        if case.debias:
            values = values - tot.solve(case.matrix, [candidates, candidates], **options).entropic_value / 2
    return values.where(between.converged.all(-1), math.inf)


def is_convex(case):
    """Whether a local minimum is sure to be the least."""
    kernel = ((case.matrix.diagonal() - case.matrix) / case.eps).exp()
    return not case.debias or (torch.equal(kernel, kernel.T) and torch.linalg.eigvalsh(kernel)[0] > -1e-12)


def excess(case, found):
    """By how much the best of some steps from `found` lowers the objective, in units of the cost's range."""
    found = found.double() / found.double().sum()
    point = found.clone().requires_grad_()
    value = objectives(case, point[None])[0]
    if not value.isfinite():
        return math.nan
    finite = case.matrix[case.matrix.isfinite()]
    unit = float(finite.max() - finite.min()) + (0 if case.debias else case.eps)
    slopes = torch.autograd.grad(value, point)[0].nan_to_num()
    # Toward the bins of least slope, by mirror descent, and toward the members.
    vertices = torch.eye(len(found), **DOUBLE)[slopes.argsort()[:3]]
    descents = [(found.log() - slopes / scale).softmax(0) for scale in (case.eps, unit)]
    ends = torch.cat([vertices, torch.stack(descents), case.histograms.double()])
    is_reachable = (case.matrix.isfinite() & (case.histograms[case.weights > 0, None] > 0)).any(-1).all(0)
    ends = ends * is_reachable
    steps = [found.lerp(ends, share) for share in ((1e-4, 1e-2, 0.3) if is_convex(case) else (1e-4, 1e-3))]
    return float(value.detach() - objectives(case, torch.cat(steps)).min()) / unit


def check(seed, backend):
    """ "ok", or what went wrong."""
    case = draw(seed)
    try:
        with tot.backend(backend):
            found = case.solve()
    except tot.ConvergenceError as error:
        return f"FAILED to converge ({case}): {str(error).partition(', above')[0]}"
    gain, tol = excess(case, found), 1e-4 if found.dtype == torch.float32 else 1e-9
    if gain > EXCESS * tol:
        return f"FAILED to find the minimum ({case}): a step gains {gain:.2g}"
    return "unjudged" if math.isnan(gain) else "ok"


if __name__ == "__main__":
    first, count, backend = int(sys.argv[1]), int(sys.argv[2]), (*sys.argv[3:], "auto")[0]
    tally = Counter()
    for seed in range(first, first + count):
        result = check(seed, backend)
        tally[result.partition(" (")[0]] += 1
        if result != "ok":
            print(seed, result, flush=True)
    print(dict(tally))
