"""`FirstOrder` for point clouds whose plan is too large to write out at once. It goes by tiles of rows."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._backends.constants import SINGLE_TOL
from .._backends.interface import Backend
from .._backends.torch.plans import by_conjugate_gradients, diagonal_of, one_norms, probed_by
from .._base.logspace import drop_floor
from .._base.recompute import pull_back, recording
from .._base.tensors import CHUNK, in_dtype, pack, per_item, slices, to_host, unpack
from .._costs.clouds import PointCloud, kept_pairs, largest_paid
from .._problem.masses import LIGHTEST
from .._problem.problem import Problem
from .._problem.written_out import Adjoint, PlanFormula
from .first_order import Needs, OutputGradients, aim_of, are_accurate, log_ratios, probe_for, resolves_bins


class TiledFirstOrder:
    """The sums of the plans of a problem of mass 1 between two clouds, at these `potentials`."""

    def __init__(self, problem: Problem, cost: PointCloud, potentials: Tensor, backend: Backend) -> None:
        self._problem, self._potentials, self._backend = problem, potentials, backend
        self._logs = problem.weights.log().add_(problem.reweighted(potentials))
        if backend.dtype == torch.float32 and backend.options.tolerance(backend.dtype) >= SINGLE_TOL:
            paid = largest_paid(potentials.masked_fill(problem.weights == 0, 0), problem.eps)
            cost = cost.in_single_if_enough(to_host(paid), to_host(problem.eps))
        self._cost, self._points = cost, [in_dtype(points, cost.precision) for points in cost.tensors]
        self._tiles = slices(problem.cost.sizes[0], CHUNK // (len(problem) * problem.cost.sizes[1]))

    def read(self, output: str, axes: tuple[int, ...]) -> Tensor | None:
        """The transport cost, or a marginal on one axis or its logarithm; `None` if that would underflow."""
        sums = []
        for rows in self._tiles:
            formula = self._formula(self._costs(rows), rows, self._logs)
            plans = self._backend.plans(formula)
            sums.append(plans.sum(2 - axes[0]) if axes else (plans * formula.cost).flatten(1).sum(1))
            if axes != (0,) and len(sums) > 1:
                sums = [in_dtype(sums[0], self._logs.dtype) + sums[1]]
        found = torch.cat(sums, -1)
        if output != "log_marginal":
            return found
        return found.log() if found.amin() >= LIGHTEST[self._backend.dtype] else None

    def vjp(self, output: str, axes: tuple[int, ...], grad_output: Tensor, needs: Needs) -> OutputGradients | None:
        """The gradients of `Σ grad_output·transport_cost` without `rho`; `None` for any other output."""
        problem, dtype, aim = self._problem, self._backend.dtype, aim_of(self._backend, needs)
        if output != "transport_cost" or (needs.weights and not resolves_bins(problem, problem.weights, dtype, needs)):
            return None
        kept, (marginals, rhs), gross = self._first_pass()
        solver = partial(
            by_conjugate_gradients, partial(self._plans, kept), diagonal_of(marginals, None), problem.cost.sizes, aim
        )
        found = solver(rhs, gross * torch.finfo(dtype).eps)
        probed = probed_by(solver, marginals, probe_for(problem.weights)) if needs.weights else None
        in_points, in_eps, net = self._second_pass(kept, found.solution, in_dtype(grad_output, dtype))
        in_weights = (self._potentials - found.solution) * per_item(grad_output * problem.eps, rhs)
        is_accurate = are_accurate(Adjoint(in_points[0], gross, net, found, probed), problem.weights, aim)
        return OutputGradients(in_points, in_weights if needs.weights else None, in_eps, is_accurate)

    def _costs(self, rows: slice) -> Tensor:
        return self._cost.with_tensors([self._points[0][:, rows], self._points[1]]).dense()

    def _formula(self, costs: Tensor, rows: slice, packed: Tensor) -> PlanFormula:
        first, second = unpack(packed, self._problem.cost.sizes)
        own = pack([first[:, rows], second])
        return PlanFormula(costs, own, self._problem.eps, self._backend.dtype, aim_of(self._backend))

    def _plans(self, kept: list[Tensor]) -> Iterator[tuple[slice, Tensor]]:
        yield from zip(self._tiles, kept)
        for rows in self._tiles[len(kept) :]:
            yield rows, self._plans_of(self._costs(rows), rows)

    def _plans_of(self, costs: Tensor, rows: slice) -> Tensor:
        return drop_floor(self._backend.plans(self._formula(costs, rows, self._logs)))

    def _first_pass(self) -> tuple[list[Tensor], Tensor, Tensor]:
        """As many tiles of the plans as may be kept, the marginals of the plans and of the flow, and its 1-norm."""
        count, (_, width) = len(self._problem), self._problem.cost.sizes
        sums, gross, kept = self._logs.new_zeros(2, *self._logs.shape), self._logs.new_zeros(count), []
        for rows in self._tiles:
            costs = self._costs(rows)
            plans = self._plans_of(costs, rows)
            flow = log_ratios(self._formula(costs, rows, self._potentials)).mul_(plans)
            for (of_rows, of_columns), tile in zip(
                (unpack(own, self._problem.cost.sizes) for own in sums), (plans, flow)
            ):
                of_rows[:, rows] = tile.sum(2)
                of_columns += tile.sum(1)
            gross += one_norms(flow)
            if count * rows.stop * width <= kept_pairs():
                kept.append(plans)
        return kept, in_dtype(sums, self._backend.dtype), in_dtype(gross, self._backend.dtype)

    def _second_pass(
        self, kept: list[Tensor], multipliers: Tensor, scale: Tensor
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """The gradients in both clouds and in eps, and the 1-norm of the flow without its marginals."""
        of_rows, of_columns = unpack(multipliers, self._problem.cost.sizes)
        in_x, in_y = (torch.zeros_like(points) for points in self._points)
        in_eps, net = torch.zeros_like(scale), torch.zeros_like(scale)
        for number, rows in enumerate(self._tiles):
            with recording():
                ends = [points.detach().requires_grad_() for points in (self._points[0][:, rows], self._points[1])]
                costs = self._cost.with_tensors(ends).dense()
            plans = kept[number] if number < len(kept) else self._plans_of(costs.detach(), rows)
            ratios = log_ratios(self._formula(costs.detach(), rows, self._potentials))
            rest = (ratios - of_rows[:, rows, None]).sub_(of_columns[:, None]).mul_(plans)
            net += one_norms(rest)
            in_eps += ratios.mul_(rest).flatten(1).sum(1)
            in_costs = rest.add_(plans).mul_(per_item(scale, rest)).sum_to_size(costs.shape)
            in_x[:, rows], other = pull_back([costs], [in_dtype(in_costs, costs.dtype)], ends)
            in_y += other
        return [in_x, in_y], in_eps * scale, net
