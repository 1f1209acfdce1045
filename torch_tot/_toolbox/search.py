"""The choice of `eps` and `tol` behind `approximate`: solve, certify, and tighten both where needed."""

import math
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from .._backends.options import Options
from .._backends.preference import preferred_backend
from .._base.errors import ConvergenceError
from .._base.tensors import Shape, batch_item, from_host, take
from .._driver.selection import Settings, select
from .._problem.centering import CostBounds, center_cost
from .._problem.duals import Duals
from .._problem.problem import Problem
from .certificate import Proof, allowance, certify

# The first attempt: eps in units of delta, and tol in units of delta over the cost's range. On point clouds and random
# costs the gap is then 0.3 to 0.6 of delta, and a looser start saves fewer iterations than a second attempt takes.
_FIRST_EPS, _FIRST_TOL = 1.0, 1.0
# Each further attempt divides both by this. The last is past the worst case of Theorem 3.7 for any tensor that fits.
_RATIO, _ATTEMPTS = 2.5, 7
# The gap stays this share under delta, so that `upper <= lower + delta` survives delta's own rounding to float32.
_HEADROOM = 1e-6


@dataclass(frozen=True)
class Search:
    """The arguments of one call, for results in `dtype`. `batch` is for messages."""

    delta: float
    method: str
    dtype: torch.dtype
    batch: Shape

    def __call__(self, problem: Problem) -> Proof:
        """Certify a flat batch with a dense cost, on plain tensors."""
        cost, index = problem.cost.dense(), torch.arange(len(problem), device=problem.weights.device)
        problem, found = center_cost(problem, self.batch)
        self._refuse_forbidden(found)
        low, cost_range = from_host(np.array([found.offset + found.cost_min, found.cost_range]), problem.weights)
        magnitude = low.abs().maximum((low + cost_range).abs())
        self._refuse_unresolvable(low, low + cost_range, allowance(magnitude, cost.ndim - 1), index)
        eps, tol = self._first_attempt(problem, cost_range)
        start, result = None, None
        for attempt in range(_ATTEMPTS):
            problem = replace(problem, eps=eps)
            options = Options(self.method).for_a_bound(float(tol.min()))
            settings = Settings(options, self.dtype, preference=preferred_backend())
            outcome = select(settings, problem.cost, cost.device).solve(problem, found, start, False)
            now = certify(cost, magnitude, problem, outcome.potentials, self.dtype)
            result = now if result is None else Proof(*(a.index_copy_(0, index, b) for a, b in zip(result, now)))
            gap = now.upper - now.lower
            wide = ~(gap <= self.delta * (1 - _HEADROOM))
            if not wide.any():
                return result
            self._refuse_unresolvable(now.lower, now.upper, torch.zeros_like(gap), index)
            hopeless = wide & ((from_host(outcome.error, tol) > tol) | (attempt == _ATTEMPTS - 1))
            if hopeless.any():
                limit = options.iteration_limit(cost.ndim - 1)
                self._give_up(int(hopeless.nonzero()[0]), index, gap, outcome, limit)
            left = wide.nonzero()[:, 0]
            problem, found, cost = problem.take(left), found.take(left.numpy(force=True)), take(cost, left)
            index, magnitude = index[left], magnitude[left]
            eps, tol, start = problem.eps / _RATIO, tol[left] / _RATIO, outcome.potentials[left] * _RATIO
        raise AssertionError("the last attempt returns or gives up")

    def _first_attempt(self, problem: Problem, cost_range: Tensor) -> tuple[Tensor, Tensor]:
        """`eps`, and each problem's `tol`."""
        share, axes = self.delta / cost_range, problem.weights.shape[1]
        # Any plan is within the range of the optimum, so a larger eps gains nothing and costs the potentials digits.
        delta = min(self.delta, float(cost_range.max()) or 1.0)
        if self.method == "greedy":
            # Corollary 3.8, where a residual of ε on every axis stands for a marginal error of 2·d·ε.
            entropy = (problem.weights > 0).sum(-1).to(share.dtype).log().sum(1).clamp_(min=math.log(2))
            return delta / (2 * entropy), 2 * axes * (share / (16 * axes)).clamp_(max=1 / 4)
        return share.new_full((1,), _FIRST_EPS * delta), (_FIRST_TOL * share).clamp_(max=1)

    def _refuse_forbidden(self, found: CostBounds) -> None:
        if found.may_forbid:
            item = int(np.isfinite(found.finite_max).argmax())
            raise ValueError(
                f"cost has +inf{batch_item(item, self.batch)}; expected finite numbers, since "
                "rounding may put mass on any tuple. Use tot.solve(cost, marginals, eps=0), which respects +inf."
            )

    def _refuse_unresolvable(self, low: Tensor, high: Tensor, conceded: Tensor, index: Tensor) -> None:
        """Refuse a delta under what the bounds concede, or the spacing of `dtype` anywhere from `low` to `high`."""
        spacing = torch.finfo(self.dtype).eps * low.maximum(-high).clamp(min=0)
        finest = (2 * spacing).maximum(2 * conceded)
        if (finest > self.delta).any():
            item = int(finest.argmax())
            single = self.dtype == torch.float32 and spacing[item] > conceded[item]
            raise ValueError(
                f"delta is {self.delta:g}, but {str(self.dtype).removeprefix('torch.')} cannot certify a gap under "
                f"{finest[item]:.2g} on costs of this size{batch_item(int(index[item]), self.batch)}. Raise delta, "
                f"{'pass float64 inputs, ' if single else ''}or bring the cost nearer to zero."
            )

    def _give_up(self, item: int, index: Tensor, gap: Tensor, outcome: Duals, limit: int) -> NoReturn:
        reached = f"the gap{batch_item(int(index[item]), self.batch)} is still {gap[item]:.2g}"
        if outcome.iterations[item] >= limit and self.method != "auto":
            raise ConvergenceError(
                f'delta is {self.delta:g}, but {reached} after {limit:,} iterations of method="{self.method}". '
                'Use method="auto", which copes with a small delta, or raise delta.'
            )
        raise ValueError(
            f"delta is {self.delta:g}, but {reached}: the arithmetic cannot certify so small a delta. Raise delta, "
            f"{'pass float64 inputs, ' if self.dtype == torch.float32 else ''}or use tot.solve(cost, marginals, eps=0)."
        )
