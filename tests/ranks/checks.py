"""What each process runs."""

import traceback
import warnings

import pytest
import torch
import torch.distributed as dist

import torch_tot as tot
from tests.ranks import answers, failures, recipes


def run_every_check():
    """The failures on this rank, of three. The first and the last also form a group of two."""
    warnings.simplefilter("error", tot.ConvergenceWarning)
    pair, found = dist.new_group([0, 2]), []
    for name, size, check in [*answers.CHECKS, *failures.CHECKS, *recipes.CHECKS]:
        if size == 3 or dist.get_rank() != 1:
            torch.manual_seed(0)
            try:
                check(dist.group.WORLD if size == 3 else pair)
            except (Exception, pytest.fail.Exception):
                found.append(f"{name}, on rank {dist.get_rank()}:\n{traceback.format_exc()}")
    return found
