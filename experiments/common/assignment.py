"""The plain assignment that the baselines use in place of transport."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor


def best_order(table: Tensor) -> Tensor:
    """Returns the permutation with the least ``Σ_k table[..., k, order[k]]``."""
    squares = table.detach().reshape(-1, *table.shape[-2:]).double().cpu().numpy()
    orders = np.array([linear_sum_assignment(square)[1] for square in squares])
    return torch.as_tensor(orders, device=table.device).reshape(table.shape[:-1])


def least_assignment(table: Tensor) -> Tensor:
    """Returns that least sum, differentiable in ``table``."""
    return table.gather(-1, best_order(table)[..., None]).sum(dim=(-2, -1))
