"""`solve`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from .._backends.numba import many
from .._backends.numba.loading import with_fallback
from .._backends.options import Options
from .._backends.torch.loop import Progress
from .._base.aliases import ArrayLike, Grad, Method, OnFailure, Rho, Scalar
from .._base.opaque import uncompiled
from .._base.tensors import coarsest_dtype
from .._problem.centering import center_cost
from .._problem.cost import Structured
from .._problem.problem import Problem
from .at_once import solve_at_once
from .engine import Engine
from .evaluate import Evaluated, evaluate, evaluate_nothing
from .exact import check_exact_size
from .inputs import Inputs, as_eps, check_eps, read_init, read_inputs
from .rho import read_rho
from .solution import Solution, Source
from .split import evaluate_split, forest_of


@uncompiled
@with_fallback
def solve(
    cost: ArrayLike | Structured,
    marginals: Sequence[ArrayLike | None],
    *,
    eps: Scalar,
    rho: Rho = None,
    method: Method = "auto",
    grad: Grad = "implicit",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Sequence[ArrayLike] | None = None,
    normalize: bool = False,
    on_failure: OnFailure = "warn",
    callback: Callable[[Progress], object] | None = None,
) -> Solution:
    """Minimise `⟨C,U⟩ + eps·KL(U ‖ p_1⊗…⊗p_d)` over the plans `U` whose marginals are `p_1..p_d`.

    On a dense cost, a sweep of the default method reads the tensor twice, and the value with its gradient takes about
    one more tensor of memory.

    Args:
        cost: A tensor `(*batch, n_1, ..., n_d)` or a structured cost. `+inf` forbids a tuple.
        marginals: `d >= 2` histograms `(*batch, n_k)`, where `None` is uniform. All batch axes broadcast.
        eps: The regularisation, in the cost's units; a tensor may require grad. 0 solves the linear program, which
            has no use for `method`, `grad`, `max_iter`, `init` or `callback`.
        rho: Penalise marginal `k` by `rho_k·KL(U_k ‖ p_k)` in place of constraining it: one price in the cost's units,
            or a list with one for each marginal. `inf` is a constraint and 0 is free. The weights keep their mass.
        method: ``"auto"`` (the fastest), ``"sinkhorn"``, ``"greedy"`` (the paper's) or ``"newton"``.
        grad: ``"implicit"``, or ``"unroll"`` for autograd through the iterations that were run.
        tol: The bound on `Σ_k ‖marginal_k(U) − p_k‖₁`: by default 1e-4 for float32 and 1e-9 for float64.
            0 runs exactly `max_iter` iterations and never warns.
        max_iter: The most iterations; the default depends on the method.
        init: The `potentials` of an earlier solution, as a warm start.
        normalize: Accept counts. Without it or `rho`, each marginal must sum to 1 within 1e-3.
        on_failure: When `tol` is missed: ``"warn"``, ``"raise"`` or ``"ignore"``.
        callback: Called after each iteration with an object that has `iteration`, `error` and `eps`.

    Example:
        >>> import torch, torch_tot as tot
        >>> cost = torch.tensor([[0.0, 1.0], [1.0, 0.0]], requires_grad=True)
        >>> solution = tot.solve(cost, [None, None], eps=1.0)
        >>> solution.value.backward()
        >>> cost.grad  # the plan
        tensor([[0.3655, 0.1345],
                [0.1345, 0.3655]])
    """
    options = Options(method, grad, tol, max_iter, normalize, on_failure, callback)
    exact = check_eps(eps)
    inputs = read_inputs(cost, marginals)
    engine = Engine(options, inputs.dtype, exact, coarsest_dtype(marginals) if exact else None)
    prices = read_rho(rho, len(inputs.sizes), options, exact, inputs.device)
    forest = forest_of(engine, inputs) if prices is None else None
    if exact and forest is None:
        check_exact_size(inputs.cost, inputs.sizes, math.prod(inputs.batch))
    weights = inputs.weights(normalize) if prices is None or normalize else inputs.masses()
    if forest is None:
        problem = _owned(Problem(inputs.bound_cost(), weights, as_eps(eps, inputs.device), prices))
        if engine.preference == "auto" and not exact and many.is_slower(problem):
            engine = replace(engine, preference="torch")
        if init is None and (solution := solve_at_once(engine, inputs, problem)):
            return solution
        evaluated, backend = _evaluate_whole(engine, inputs, problem, init), engine.backend(problem)
    else:
        evaluated, backend = evaluate_split(engine, inputs, forest, weights, as_eps(eps, inputs.device), init)
    outputs, value, status, offset, shifts = evaluated
    source = Source(outputs, offset, inputs.batch, inputs.dtype, shifts)
    shaped = source.shaped(value)
    return Solution(
        value=shaped,
        converged=engine.report(status, inputs.batch).reshape(inputs.batch),
        error=source.shaped(status.error),
        iterations=status.iterations.reshape(inputs.batch),
        backend=backend,
        _source=source,
        # The user may change `value` in place.
        _flat_value=value.clone() if shaped.dtype == value.dtype else value,
    )


def _evaluate_whole(engine: Engine, inputs: Inputs, problem: Problem, init: Sequence[ArrayLike] | None) -> Evaluated:
    if math.prod(inputs.batch) == 0:
        return evaluate_nothing(problem)
    problem, bounds = center_cost(problem, inputs.batch, levels_slices=True)
    start = None if init is None else partial(read_init, init, inputs, bounds)
    return evaluate(engine, problem, bounds, inputs.namer(), start=start)


def _owned(problem: Problem) -> Problem:
    """The problem as a solution may keep it for later reads."""
    # Inference tensors keep no version counter, so a change in place would go unnoticed.
    if not any(tensor.is_inference() for tensor in problem.cost.tensors):
        return problem
    tensors = [tensor.clone() if tensor.is_inference() else tensor for tensor in problem.cost.tensors]
    return replace(problem, cost=problem.cost.with_tensors(tensors))
