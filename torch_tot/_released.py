"""The paths under which released pickles name classes that live elsewhere."""

import sys

from ._contraction import tree
from ._problem import problem


def keep_released_paths() -> None:
    """Let `pickle` import them."""
    sys.modules["torch_tot._costs.problem"] = problem
    sys.modules["torch_tot._costs.tree"] = tree
