"""The recipe of docs/recipes.md that needs several ranks."""

import torch
import torch.distributed as dist

from tests import oracle
from tests.manual import ROOT, examples


def cluster_codes_are_balanced_over_the_global_batch(group):
    imports, *blocks = examples(ROOT / "docs" / "recipes.md")
    exec(imports + next(code for code in blocks if "def cluster_codes" in code), recipe := {})
    views, rows = torch.rand(2, 7, 3, dtype=torch.float64) / 5, [slice(5), slice(5, 7)][dist.get_rank(group)]
    marginals = [torch.ones(size, dtype=torch.float64) for size in (7, 3)]
    codes = torch.stack([7 * oracle.entropic(-scores, marginals, 0.05)["plan"] for scores in views])
    torch.testing.assert_close(recipe["cluster_codes"](views[0, rows], group), codes[0, rows])
    expected = -(codes.flip(0) * (views / 0.1).log_softmax(-1))[:, rows].sum(-1).mean()
    torch.testing.assert_close(recipe["swapped_prediction_loss"](*views[:, rows], group), expected)


CHECKS = [("cluster codes", 2, cluster_codes_are_balanced_over_the_global_batch)]
