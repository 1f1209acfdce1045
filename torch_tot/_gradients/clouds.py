"""The first derivative in points, in memory of the order of the points however many problems share each cloud."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.tensors import slices, to_index
from .._costs.clouds import PointCloud
from .implicit import ImplicitOutputs


class IndexedCloudOutputs(ImplicitOutputs):
    """Those of problems that pick their clouds by an index. A few at a time get copies of their points."""

    def value_vjp(self, grad_output: Tensor, needs: Sequence[bool], *, is_extended: bool) -> list[Tensor | None]:
        problem, cost = self.problem, self.problem.cost
        assert isinstance(cost, PointCloud) and cost.index is not None
        totals = [torch.zeros_like(tensor) if need else None for tensor, need in zip(problem.tensors, needs)]
        for part in slices(len(problem), cost.gathered_at_once()):
            own, duals = problem.take(part).gathered(), self._duals.take(part)
            outputs = ImplicitOutputs(own, duals, self._backend)
            found = outputs.value_vjp(grad_output[part], needs, is_extended=is_extended)
            # The tensors are the weights, eps, both clouds and any rho.
            rows = [slice(None) if total is not None and len(total) == 1 else part for total in totals]
            for position, (total, gradient) in enumerate(zip(totals, found)):
                if total is None or gradient is None:
                    continue
                if position in (2, 3) and len(total) > 1:
                    total.index_add_(0, to_index(cost.index[part, position - 2], total), gradient)
                else:
                    total[rows[position]] += gradient
        return totals
