"""The back end that serves every cost, method and device, in PyTorch operations."""

import numpy as np
import torch
from torch import Tensor

from ..._problem.centering import CostBounds
from ..._problem.duals import Duals
from ..._problem.problem import Problem
from ..interface import Backend
from .methods import run
from .single import report_rounded_values


class TorchBackend(Backend):
    """All problems of a batch iterate in step."""

    name = "torch"

    def solve(self, problem: Problem, bounds: CostBounds, start: Tensor | None, extends: bool | np.ndarray) -> Duals:
        if problem.weights.dtype == torch.float32:
            report_rounded_values(problem, bounds, self.options.on_failure)
        stop = self.options.stop(self.dtype, len(problem.cost.sizes))
        return run(self.options.algorithm, stop, problem, bounds.for_each(len(problem)), start)
