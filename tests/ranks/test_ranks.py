"""One problem over two and three processes, against one. A launch takes seconds, so one launch runs every check."""

from experiments.benchmarks.loopback import on_ranks
from tests.ranks.checks import run_every_check


def test_several_ranks_act_as_one_process():
    found = [failure for own in on_ranks(3, run_every_check) for failure in own]
    assert not found, "\n".join(found)
