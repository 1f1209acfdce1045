"""One call of a set distance: find the order, then solve the matched problems and the self terms as one batch."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.checks import flag, one_of, positive_number
from .._base.limits import check_limit
from .._base.tensors import (
    Shape,
    as_weights,
    batch_item,
    broadcast_batch,
    coarsest_dtype,
    common_device,
    flatten_batch,
    floating_dtype,
    result_dtype,
    working_dtype,
)
from .._problem.dead_bins import refuse_dead_bins
from .._problem.outcome import Outcome
from .._problem.problem import Problem
from .._problem.survey import Survey, prepare
from .._solve.engine import Engine, Status
from .._solve.inputs import as_eps, check_eps
from .._solve.options import Options
from .._solve.weights import normalized, slack
from .._solvers.linear_program import check_size
from .couplings import COMBINES, check_shapes, couple, read_cost
from .matching import Match, assign_members, in_parts, try_permutations


@dataclass(frozen=True)
class SetOptions:
    """The options that define a set distance."""

    ordered: bool
    combine: str
    debias: bool
    root: float

    def __post_init__(self) -> None:
        flag(self.ordered, "ordered")
        one_of(self.combine, "combine", COMBINES)
        flag(self.debias, "debias")
        positive_number(self.root, "root")


@dataclass(frozen=True)
class _Term:
    """`factor·V(first, second)` for flat sets, which broadcast from `batch`. `names` are the user's for the two."""

    first: Tensor
    second: Tensor
    batch: Shape
    factor: float
    names: str


class Comparison:
    """The checked arguments of a set distance."""

    def __init__(self, P: Any, Q: Any, cost: Any, eps: Any, settings: SetOptions, options: Options) -> None:
        exact = check_eps(eps)
        device = common_device({"P": P, "Q": Q, "cost": cost})
        self.dtype = result_dtype(map(floating_dtype, (P, Q, cost)))
        sets = {"P": as_weights(P, "P", device), "Q": as_weights(Q, "Q", device)}
        cost = read_cost(cost, device)
        check_shapes(cost, settings.combine, {name: tensor.shape for name, tensor in sets.items()})
        self._batches = {name: tuple(tensor.shape[:-2]) for name, tensor in sets.items()}
        self.batch = broadcast_batch(self._batches)
        self._members, bins = sets["P"].shape[-2:]
        self._coupling = couple(cost, settings.combine, (self._members, bins), self.dtype, device)
        self._settings, self._eps = settings, as_eps(eps, device)
        self._engine = Engine(options, self.dtype, exact, coarsest_dtype((P, Q)) if exact else None)
        self._check_limits(bins)
        self._sets = {}
        for (name, tensor), given in zip(sets.items(), (P, Q)):
            flat = flatten_batch(tensor.to(working_dtype(device)), self._batches[name], 2)
            slacks = None if options.normalize else [slack(floating_dtype(given))] * self._members
            self._sets[name] = normalized(flat, slacks, partial(_name_member, name, self._batches[name]))

    def _check_limits(self, bins: int) -> None:
        count = math.prod(self.batch)
        if self._engine.exact:
            check_size(self._coupling.cost.sizes, count * (self._members if self._coupling.splits else 1))
        if not self._settings.ordered and not self._coupling.splits:
            check_limit(
                "permuted_members",
                self._members,
                f"Unordered, combine={self._settings.combine!r} tries every permutation of {{}} members",
                'Use ordered=True or combine="sum"',
            )
        entries = count * 2 * self._members * bins
        check_limit("work_entries", entries, "These pairs of sets hold {} weights", "Compare fewer pairs at a time")
        if self._coupling.splits and not self._settings.ordered:
            entries = 2 * self._members**2 * bins
            check_limit("work_entries", entries, "The table of all members holds {} weights", "Use smaller sets")
        if self._settings.combine == "max" and not self._coupling.splits:
            entries = count * bins**2
            check_limit("work_entries", entries, 'combine="max" needs {} entries', "Compare fewer pairs at a time")

    def _broadcast(self, flat: Tensor, batch: Shape) -> Tensor:
        return flatten_batch(flat.reshape((*batch, *flat.shape[1:])), self.batch, flat.ndim - 1)

    def run_on_nothing(self) -> tuple[Tensor, Tensor, Tensor]:
        """The results of an empty batch."""
        weights = torch.cat([self._broadcast(self._sets[name], self._batches[name]) for name in "PQ"], 1)
        outputs, status = self._engine.solve_nothing(Problem(self._coupling.cost, weights, self._eps))
        return outputs.value(), status.iterations.reshape(0, self._members), status.infeasible

    def run(self) -> tuple[Tensor, Tensor, Tensor]:
        """The flat distance before its root, the order, and which pairs of sets converged."""
        first, second = (self._broadcast(self._sets[name], self._batches[name]) for name in "PQ")
        order = torch.arange(self._members, device=first.device).repeat(len(first), 1)
        match = None
        # A whole tensor need not be symmetric in the members, so Q's self term then depends on Q's order.
        reorders_bias = self._settings.combine == "none" and not self._coupling.splits
        if not self._settings.ordered and self._members > 1:
            matcher = (
                assign_members
                if self._coupling.splits
                else partial(try_permutations, self._settings.debias and reorders_bias)
            )
            problem = Problem(self._coupling.cost, torch.cat([first, second], 1), self._eps).detach()
            match = Match(*problem.apply(partial(in_parts, matcher, self._engine)))
            order = match.order
            second = second.gather(1, order[..., None].expand_as(second))
        terms = [_Term(first, second, self.batch, 1.0, "PQ")]
        if self._settings.debias:
            terms.append(_Term(self._sets["P"], self._sets["P"], self._batches["P"], -0.5, "PP"))
            own, batch = (second, self.batch) if reorders_bias else (self._sets["Q"], self._batches["Q"])
            terms.append(_Term(own, own, batch, -0.5, "QQ"))
        values, status = self._solve(terms, match)
        if match is not None:
            # A rival order that missed `tol` ran out of iterations, however quick the winner was.
            limit = self._engine.options.iteration_limit(len(self._coupling.cost.sizes))
            iterations = status.iterations.masked_fill(status.error <= self._engine.tol, limit)
            status = status._replace(error=status.error.maximum(match.doubt), iterations=iterations)
        converged = self._engine.report(status, partial(batch_item, batch=self.batch))
        distance = values.sum(1)
        if self._settings.debias:
            # Equal sets must give exactly 0 under a root, whatever their three solves rounded to.
            equal = (first == second).flatten(1).all(1)
            distance = distance - torch.where(equal & distance.isfinite(), distance, 0).detach()
            distance = distance.masked_fill(~values.isfinite().all(1), math.inf)
        return distance, order, converged

    def _solve(self, terms: list[_Term], match: Match | None) -> tuple[Tensor, Status]:
        """Each term's signed value `(sets, terms)`, and the worst status of each pair of sets."""
        coupling, options = self._coupling, self._engine.options
        weights = [coupling.weights(term.first, term.second) for term in terms]
        counts = [len(part) for part in weights]
        name = partial(
            _name_axis,
            [(t.names, t.batch, n) for t, n in zip(terms, counts)],
            self._members,
            coupling.splits,
            match is None,
        )
        problem, survey = prepare(Problem(coupling.cost, torch.cat(weights), self._eps))
        refuse_dead_bins(problem, survey, name)
        if match is None or self._engine.exact or options.grad == "unroll":
            outputs, status = self._engine.solve(problem, survey)
        else:
            outcome = match.outcome(survey.offset[: counts[0]], self._eps.detach())
            if len(terms) > 1:
                rest = slice(counts[0], None)
                own = problem.detach().take(rest).apply(partial(_solve_self_terms, self._engine), *survey.take(rest))
                outcome = Outcome(*map(torch.cat, zip(outcome, own)))
            outputs, status = self._engine.attach(problem, outcome)
        each = self._members if coupling.splits else 1

        def by_set(flat: Tensor) -> Tensor:
            parts = [
                self._broadcast(part.reshape(-1, each), term.batch) for part, term in zip(flat.split(counts), terms)
            ]
            return torch.stack(parts, 1)

        values = by_set(outputs.value() + survey.offset).sum(2) * self._eps.new_tensor([term.factor for term in terms])
        return values, Status(*(by_set(field).amax((1, 2)) for field in status))


def _solve_self_terms(engine: Engine, problem: Problem, *fields: Tensor) -> Outcome:
    survey, start = Survey(*fields), None
    if engine.options.algorithm == "auto":
        # They need no ladder of eps: averaging makes them converge from the cost's own level.
        start = (survey.low / (problem.eps * problem.weights.shape[1]))[:, None, None].expand_as(problem.weights)
    return engine.run(problem, survey, start)


def _name_member(name: str, batch: Shape, item: int, member: int) -> str:
    return f"{name}[..., {member}, :]{batch_item(item, batch)}"


def _name_axis(
    terms: list[tuple[str, Shape, int]], members: int, splits: bool, in_order: bool, item: int, axis: int
) -> str:
    """Words for one marginal of the joined batch of `terms`, each given as its names, its batch and its problems."""
    item %= sum(count for _, _, count in terms)
    for names, batch, count in terms:
        if item < count:
            (item, member), side = (
                (divmod(item, members), axis) if splits else ((item, axis % members), axis // members)
            )
            if names[0] == names[1]:
                return f"{_name_member(names[0], batch, item, member)}, against itself for debias=True,"
            return (
                _name_member(names[side], batch, item, member)
                if in_order or side == 0
                else f"A member of Q{batch_item(item, batch)}"
            )
        item -= count
    raise AssertionError("the item belongs to a term")
