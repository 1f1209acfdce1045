"""OTT-JAX, compiled before it is timed."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import torch
from ott.experimental import mmsinkhorn
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear.acceleration import AndersonAcceleration, Momentum
from ott.solvers.linear.sinkhorn import Sinkhorn
from torch import Tensor

from experiments.benchmarks import checks
from experiments.benchmarks.peers.plans import MAX_ITERATIONS, plan_answer
from experiments.benchmarks.problems import Problem
from experiments.benchmarks.race import Answer, Candidate, Entry

ANDERSON_RIDGE = 1e-5  # The default of 1e-2 damps the extrapolation, and was up to three times slower.
# The leaders among 30 settings tried. The kernel domain was never ahead of the log domain with acceleration.
SINKHORN_SETTINGS: dict[str, dict[str, Any]] = {
    **{
        f"Anderson {memory}": {"anderson": AndersonAcceleration(memory, 1, ANDERSON_RIDGE), "inner_iterations": 3}
        for memory in (3, 5, 10)
    },
    **{f"momentum {value}": {"momentum": Momentum(value=value), "inner_iterations": 5} for value in (1.7, 1.85)},
}
UNBALANCED_SETTINGS: dict[str, dict[str, Any]] = {
    **{f"{name}, recentred": options | {"recenter_potentials": True} for name, options in SINKHORN_SETTINGS.items()},
    "recentred": {"recenter_potentials": True, "inner_iterations": 3},
    **SINKHORN_SETTINGS,
}


def multimarginal(problem: Problem) -> Iterator[Candidate]:
    """Yields `MMSinkhorn` with envelope gradients, told in advance how many sweeps it needs.

    It then neither overshoots nor measures its error, which no choice of `inner_iterations` can beat. In a batch
    that count is the hardest problem's, so solving the problems in turn, each to its own threshold, is tried too.
    """
    batched = problem.marginals[0].ndim > 1

    def counted(threshold: float) -> Entry:
        sweeps = _count_sweeps(problem, threshold)
        solver = mmsinkhorn.MMSinkhorn(inner_iterations=sweeps, min_iterations=sweeps, max_iterations=sweeps)
        solve = _value_and_gradient(problem, solver)
        return _multimarginal_entry(problem, jax.vmap(solve) if batched else solve)

    def in_turn(threshold: float) -> Entry:
        solve = _value_and_gradient(problem, mmsinkhorn.MMSinkhorn(threshold, max_iterations=MAX_ITERATIONS))
        return _multimarginal_entry(problem, lambda *args: jax.lax.map(lambda item: solve(*item), args))

    yield Candidate("OTT-JAX MMSinkhorn" + (", vmap" if batched else ""), counted)
    if batched:
        yield Candidate("OTT-JAX MMSinkhorn, lax.map", in_turn)


def two_marginals(problem: Problem) -> Iterator[Candidate]:
    """Yields `Sinkhorn` on the cost matrix."""
    arrays = _to_jax([*problem.inputs, *problem.marginals])

    def candidate(name: str, options: dict[str, Any]) -> Candidate:
        def solve(cost: Any, a: Any, b: Any, threshold: float) -> Any:
            solver = Sinkhorn(threshold=threshold, max_iterations=MAX_ITERATIONS, **options)
            if problem.rho is None:
                return solver(LinearProblem(Geometry(cost, epsilon=problem.eps), a, b)).matrix
            # Its entropy is relative to the counting measure, which matters once the marginals may move.
            geometry = Geometry(
                cost - problem.eps * (jax.numpy.log(a)[:, None] + jax.numpy.log(b)), epsilon=problem.eps
            )
            tau = problem.rho / (problem.rho + problem.eps)
            return solver(LinearProblem(geometry, a, b, tau_a=tau, tau_b=tau)).matrix

        compiled = functools.cache(lambda: jax.jit(solve).lower(*arrays, 1.0).compile())

        def prepare(threshold: float) -> Entry:
            run = compiled()
            return Entry(lambda: run(*arrays, threshold).block_until_ready(), functools.partial(plan_answer, problem))

        return Candidate(f"OTT-JAX Sinkhorn, {name}", prepare)

    settings = SINKHORN_SETTINGS if problem.rho is None else UNBALANCED_SETTINGS
    return (candidate(*setting) for setting in settings.items())


def _value_and_gradient(problem: Problem, solver: Any) -> Callable[..., Any]:
    def value(inputs: Any, marginals: Any) -> Any:
        if problem.is_dense:
            # The solver's own entry point takes only points; this is the function that it calls with their cost.
            out = mmsinkhorn.run((inputs[0], marginals, problem.eps), solver, solver.init_state(inputs[0].shape))
        else:
            out = solver(inputs, marginals, epsilon=problem.eps)
        return out.ent_reg_cost, out.potentials

    return jax.value_and_grad(value, has_aux=True)


def _multimarginal_entry(problem: Problem, solve: Callable[..., Any]) -> Entry:
    arrays = _to_jax(problem.inputs), _to_jax(problem.marginals)
    compiled = jax.jit(solve).lower(*arrays).compile()

    def inspect(result: Any) -> Answer:
        (value, potentials), gradients = jax.tree.map(lambda x: torch.from_numpy(np.array(x)).double(), result)
        value = value + problem.eps * sum(checks.entropy(p) for p in problem.marginals)
        return Answer(value, list(gradients), checks.dense_error(problem, [f / problem.eps for f in potentials]))

    return Entry(lambda: jax.block_until_ready(compiled(*arrays)), inspect)


def _to_jax(tensors: list[Tensor]) -> tuple[Any, ...]:
    return tuple(jax.numpy.asarray(tensor.numpy()) for tensor in tensors)


def _count_sweeps(problem: Problem, threshold: float) -> int:
    """Runs the peer's cyclic iteration on a float64 kernel, which costs a fraction of running the peer twice."""
    marginals = [p.double().reshape(-1, p.shape[-1]) for p in problem.marginals]
    kernel = torch.exp(problem.cost() / -problem.eps)
    scalings = [torch.ones_like(p) for p in marginals]

    def contract(axis: int) -> Tensor:
        rest = kernel
        for u in scalings[:axis]:
            rest = u[:, None] @ rest.reshape(*u.shape, -1)
        for u in reversed(scalings[axis + 1 :]):
            rest = u[:, None] @ rest.reshape(len(u), -1, u.shape[1]).mT
        return rest[:, 0]

    for sweeps in range(1, MAX_ITERATIONS):
        for axis, p in enumerate(marginals):
            scalings[axis] = p / contract(axis)
        misses = [(scalings[axis] * contract(axis) - p).abs().sum(-1) for axis, p in enumerate(marginals[:-1])]
        if torch.stack(misses).sum(0).max() <= threshold:
            return sweeps
    raise RuntimeError(f"Plain Sinkhorn on a float64 kernel does not converge at eps={problem.eps:.3g}.")
