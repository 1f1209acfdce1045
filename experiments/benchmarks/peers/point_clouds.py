"""OTT-JAX, POT and GeomLoss between clouds of points."""

import dataclasses
import functools
import importlib.util
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import geomloss
import jax
import numpy as np
import ot
import torch
from jax._src.interpreters import batching as private_batching
from jax.interpreters import batching
from ott.geometry.pointcloud import PointCloud
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.acceleration import Momentum
from ott.solvers.linear.sinkhorn import Sinkhorn
from torch import Tensor

from experiments.benchmarks import checks, timing
from experiments.benchmarks.cloud_pairs import CloudPairs
from experiments.benchmarks.peers.ott_jax import SINKHORN_SETTINGS
from experiments.benchmarks.peers.plans import MAX_ITERATIONS
from experiments.benchmarks.problems import TOL
from experiments.benchmarks.race import Answer, Candidate, Entry

# The fastest rows of a tile and acceleration among a few that were tried on 3,000 points.
ONLINE_ROWS, ONLINE_SETTING = 128, "Anderson 5"
SAMPLE = 1000  # Sinkhorn's iterations hardly depend on the number of points beyond this.
USUAL_SCALING = 0.5  # GeomLoss's default.
FIRST_SCALING = 0.9
# What `sinkhorn_divergence` sets for a cloud against itself.
SYMMETRIC = {"parallel_dual_updates": True, "momentum": Momentum(value=0.5), "inner_iterations": 2}


def online_ott(pairs: CloudPairs) -> Candidate:
    """Returns `Sinkhorn` on a `PointCloud` that computes its distances in tiles."""
    # OTT-JAX's tiling asks for a name that JAX has since made private.
    if not hasattr(batching, "is_vmappable"):
        vars(batching)["is_vmappable"] = private_batching.is_vmappable

    def value(ends: Any, threshold: float) -> Any:
        cost, f, g = _ott_solve(
            ends[0][0], ends[1][0], pairs.eps, threshold, SINKHORN_SETTINGS[ONLINE_SETTING], ONLINE_ROWS
        )
        return cost, (cost[None], f[None], g[None])

    return _ott_candidate(f"OTT-JAX online, {ONLINE_SETTING}", pairs, pairs, value)


def lazy_pot_seconds(pairs: CloudPairs) -> float:
    """Estimates the time of `empirical_sinkhorn(isLazy=True)`, without its gradient."""
    x, y = pairs.x[0], pairs.y[0]
    solve = functools.partial(ot.bregman.empirical_sinkhorn, reg=pairs.eps, isLazy=True, warn=False)
    iterations = solve(x[:SAMPLE], y[:SAMPLE], stopThr=TOL, log=True)[2]["niter"] + 1
    return iterations * timing.timed(lambda: solve(x, y, numIterMax=1))[1]


def debiased(pairs: CloudPairs) -> Iterator[Candidate]:
    """Yields each peer's Sinkhorn divergence over the batch, with its gradient in both clouds."""
    for name, lse_mode in (("momentum 1.7", False), ("Anderson 5", True)):
        yield _ott_divergence(pairs, name, lse_mode)
    for dtype in (torch.float32, torch.float64):
        yield Candidate(f"POT solve_batch sinkhorn, {dtype}", functools.partial(_pot_entry, pairs, dtype))
    # It has no stopping rule, so a tighter threshold becomes a slower annealing.
    yield Candidate("GeomLoss SamplesLoss", lambda threshold: geomloss_entry(pairs, FIRST_SCALING ** (threshold / TOL)))


def geomloss_entry(pairs: CloudPairs, scaling: float, backend: str = "tensorized", *, debias: bool = True) -> Entry:
    """Returns `SamplesLoss`, whose cost is half the squared distance."""
    ends = pairs.leaves()
    loss = functools.partial(geomloss.SamplesLoss, blur=math.sqrt(pairs.eps / 2), scaling=scaling, backend=backend)

    def call() -> tuple[Tensor, list[Tensor]]:
        distance = 2 * loss(debias=debias)(*ends)
        return distance.detach(), list(torch.autograd.grad(distance.sum(), ends))

    def inspect(result: tuple[Tensor, list[Tensor]]) -> Answer:
        f, g = loss(debias=False, potentials=True)(pairs.x, pairs.y)
        return Answer(*result, pairs.error(2 * f.view(pairs.x.shape[:2]), 2 * g.view(pairs.y.shape[:2])))

    return Entry(call, inspect)


def has_keops() -> bool:
    """Whether GeomLoss can take large clouds. KeOps needs a C++ compiler, so the benchmarks do not install it."""
    return importlib.util.find_spec("pykeops") is not None


def keops_entry(pairs: CloudPairs, scaling: float, backend: str) -> Entry:
    """Returns GeomLoss's value on one of its KeOps back ends, whose formulas are compiled beforehand on a sample."""
    sample = dataclasses.replace(pairs, x=pairs.x[:, :SAMPLE], y=pairs.y[:, :SAMPLE])
    geomloss_entry(sample, USUAL_SCALING, backend, debias=False).call()
    return geomloss_entry(pairs, scaling, backend, debias=False)


def keops(pairs: CloudPairs, backend: str) -> Candidate:
    """Returns that entry, with a slower annealing for a tighter threshold."""
    return Candidate(
        f"GeomLoss with KeOps, {backend}",
        lambda threshold: keops_entry(pairs, FIRST_SCALING ** (threshold / TOL), backend),
    )


def _pot_entry(pairs: CloudPairs, dtype: torch.dtype, threshold: float) -> Entry:
    ends, shares = pairs.leaves(), (1, -0.5, -0.5)

    def call() -> tuple[list[Any], list[Tensor]]:
        x, y = (cloud.to(dtype) for cloud in ends)
        costs = [ot.dist_batch(*both) for both in ((x, y), (x, x), (y, y))]
        with warnings.catch_warnings(action="ignore"):
            options = {"max_iter": MAX_ITERATIONS, "tol": threshold, "method": "sinkhorn", "grad": "detach"}
            found = [ot.solve_batch(cost.detach(), pairs.eps, **options) for cost in costs]
        return found, list(torch.autograd.grad(costs, ends, [share * out.plan for share, out in zip(shares, found)]))

    def inspect(result: tuple[list[Any], list[Tensor]]) -> Answer:
        found, gradients = result
        uniform = torch.full(pairs.x.shape[:2], 1 / pairs.x.shape[1], dtype=torch.float64)
        error = max(checks.plan_error(out.plan, [uniform, uniform]) for out in found)
        return Answer(torch.stack([share * out.value for share, out in zip(shares, found)]).sum(0), gradients, error)

    return Entry(call, inspect)


def _ott_divergence(pairs: CloudPairs, name: str, lse_mode: bool) -> Candidate:
    def value(ends: Any, threshold: float) -> Any:
        def solve(x: Any, y: Any, setting: dict[str, Any]) -> Any:
            options = setting | {"lse_mode": lse_mode}
            return jax.vmap(lambda a, b: _ott_solve(a, b, pairs.eps, threshold, options, None))(x, y)

        both = jax.numpy.concatenate(ends)
        across, own = solve(ends[0], ends[1], SINKHORN_SETTINGS[name]), solve(both, both, SYMMETRIC)
        distances = across[0] - own[0].reshape(2, -1).mean(0)
        return distances.sum(), (distances, *(jax.numpy.concatenate([across[k], own[k]]) for k in (1, 2)))

    return _ott_candidate(
        f"OTT-JAX, {name}, {'logarithms' if lse_mode else 'kernel'}", pairs, pairs.with_self_terms(), value
    )


def _ott_solve(x: Any, y: Any, eps: float, threshold: float, options: dict[str, Any], rows: int | None) -> Any:
    solver = Sinkhorn(threshold=threshold, max_iterations=MAX_ITERATIONS, **options)
    out = solver(LinearProblem(PointCloud(x, y, epsilon=eps, batch_size=rows)))
    return out.reg_ot_cost, out.f + eps * math.log(len(x)), out.g + eps * math.log(len(y))


def _ott_candidate(name: str, pairs: CloudPairs, checked: CloudPairs, value: Callable[..., Any]) -> Candidate:
    """`value` gives the sum to differentiate, and beside it the values and the potentials of the `checked` pairs."""
    ends = [jax.numpy.asarray(cloud.numpy()) for cloud in (pairs.x, pairs.y)]
    compiled = functools.cache(lambda: jax.jit(jax.grad(value, has_aux=True)).lower(ends, 1.0).compile())

    def inspect(result: Any) -> Answer:
        gradients, (values, f, g) = jax.tree.map(lambda array: torch.from_numpy(np.array(array)), result)
        return Answer(values, gradients, checked.error(f, g))

    def prepare(threshold: float) -> Entry:
        run = compiled()
        return Entry(lambda: jax.block_until_ready(run(ends, threshold)), inspect)

    return Candidate(name, prepare)


def word_movers_table(tokens: Tensor, lengths: list[int]) -> tuple[Tensor, Tensor]:
    """Returns the exact cosine distances between all padded documents, and the gradient of their sum.

    One product gives a document's costs against all tokens. `emd2` is `emd` and a sum, which would lose the plan.
    """
    directions = torch.nn.functional.normalize(torch.cat([own[:n] for own, n in zip(tokens, lengths)]), dim=1)
    everyone, pulled = directions.detach(), torch.zeros_like(directions)
    spans = [slice(stop - n, stop) for n, stop in zip(lengths, itertools.accumulate(lengths))]
    weights, table = [np.full(n, 1 / n) for n in lengths], np.empty((len(lengths), len(lengths)), np.float32)
    for row, own in enumerate(spans):
        costs = (1 - everyone[own] @ everyone.T).double().numpy()
        plans = np.empty(costs.shape, np.float32)
        for column, other in enumerate(spans):
            matrix = np.ascontiguousarray(costs[:, other])
            plans[:, other], log = ot.emd(weights[row], weights[column], matrix, log=True, check_marginals=False)
            table[row, column] = log["cost"]
        pulled[own].addmm_(torch.from_numpy(plans), everyone, alpha=-1)
        pulled.addmm_(torch.from_numpy(plans).T, everyone[own], alpha=-1)
    return torch.from_numpy(table), torch.autograd.grad(directions, tokens, pulled)[0]
