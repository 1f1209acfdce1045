"""`solve`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._backends.options import Options
from .._backends.torch.loop import Progress
from .._base.aliases import ArrayLike, Grad, Method, NanPolicy, OnFailure, Rho, Scalar
from .._base.ranks import Ranks
from .._base.tensors import as_tensor, snapshot
from .._base.transforms import eager_only, uncompiled
from .._ops.call import calling
from .._ops.solve import SOLVE
from .._problem.cost import Structured
from .arguments import ProblemArguments, add_eps, add_options, add_rho, check_bins, read_problem
from .ranks import OwnOutputs, read_part, refuse_for_a_group
from .solution import Solution, State

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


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
    nan_policy: NanPolicy = "raise",
    group: "ProcessGroup | None" = None,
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
        nan_policy: ``"raise"`` refuses a NaN in the input, or an infinity where none is allowed. ``"propagate"`` gives
            that batch item NaN in its outputs and gradients, as a gradient scaler needs, and solves the others.
        group: A `torch.distributed` process group, among whose ranks axis 0 is split. Each passes its own bins of that
            axis, and all else alike. Outputs that have axis 0 hold this rank's bins, and the others are whole.

    Example:
        >>> import torch, torch_tot as tot
        >>> cost = torch.tensor([[0.0, 1.0], [1.0, 0.0]], requires_grad=True)
        >>> solution = tot.solve(cost, [None, None], eps=1.0)
        >>> solution.value.backward()
        >>> cost.grad  # the plan
        tensor([[0.3655, 0.1345],
                [0.1345, 0.3655]])
    """
    read_options = partial(Options, method, grad, tol, max_iter, normalize, on_failure, nan_policy, callback)
    if group is not None:
        return solve_over_a_group(group, read_options, cost, marginals, eps, rho, init)
    return _solve(_read(read_options(), eps, rho, cost, marginals, init), callback)


def _read(options: Options, eps: Any, rho: Any, cost: Any, marginals: Any, init: Any) -> ProblemArguments:
    given = read_problem(cost, marginals)
    add_eps(given.request, eps)
    add_rho(given.request, rho, len(given.sizes), given.device)
    if init is not None:
        _add_init(given, init)
    given.request.settings["has_callback"] = options.callback is not None
    add_options(given.request, options, given.dtype, given.batch)
    return given


def _solve(given: ProblemArguments, callback: Callable | None) -> Solution:
    tensors, call = given.request.tensors, given.request.text()
    results = SOLVE(tensors, call) if callback is None else _solve_with(callback, tensors, call)
    value, converged, error, iterations, *saved = results
    operands = tensors if torch.is_grad_enabled() else [tensor.detach() for tensor in tensors]
    return Solution(value, converged, error, iterations, State(call, operands, given.sizes, *saved))


@eager_only
def solve_over_a_group(
    group: Any, read_options: Callable[[], Options], cost: Any, marginals: Any, eps: Any, rho: Any, init: Any
) -> Solution:
    ranks = Ranks(group)
    with ranks.together():
        options = read_options()  # A bad one on one rank must be raised on all.
        refuse_for_a_group(options, eps)
        given, part = read_part(ranks, partial(_read, options, eps, rho), cost, marginals, init)
    whole = _solve(given, options.callback)
    return replace(whole, value=ranks.fork(whole.value), _source=OwnOutputs(whole._source, part))


@uncompiled
def _solve_with(callback: Callable, tensors: list[Tensor], call: str) -> Sequence[Tensor]:
    if torch.compiler.is_exporting():
        raise RuntimeError("An exported program cannot hold a callback. Leave it out.")
    with calling(callback):
        return SOLVE(tensors, call)


def _add_init(given: ProblemArguments, init: Any) -> None:
    if not isinstance(init, (list, tuple)):
        raise TypeError(
            f"init must be the potentials of an earlier solution (solution.potentials), not {type(init).__name__}."
        )
    if len(init) != len(given.sizes):
        raise ValueError(f"init has {len(init)} potentials, but marginals has {len(given.sizes)} entries.")
    for axis, (potential, size) in enumerate(zip(init, given.sizes)):
        tensor = as_tensor(potential, f"init[{axis}]", given.device).detach()
        check_bins(f"init[{axis}]", tensor.shape if tensor.ndim else (0,), size)
        sizes = zip(reversed(tensor.shape[:-1]), reversed(given.batch))
        if tensor.ndim - 1 > len(given.batch) or any(own != 1 and own != whole for own, whole in sizes):
            raise ValueError(f"init[{axis}] has shape {tuple(tensor.shape)}; expected {(*given.batch, size)}.")
        given.request.add(f"init.{axis}", snapshot(tensor), 1)
