"""`tot.progress()` and the one-line `repr`s.

No test waits for a set time: a solve that would never end is interrupted once the screen shows what is looked for.
"""

import _thread
import contextlib
import io
import math
import re
import signal
import threading

import pytest
import torch

import torch_tot as tot
from torch_tot._backends.numba.runtime.compilation import tell_listener

ENDLESS = {"eps": 0.01, "tol": 0, "max_iter": 10**12}


class Screen(io.StringIO):
    """Standard error. It calls `react` once it has shown `pattern`, or in any case after two minutes."""

    def __init__(self, pattern, react):
        super().__init__()
        self.pattern, self.react, self.has_shown = pattern, react, False
        self.timer = threading.Timer(120, react)

    def write(self, text):
        count = super().write(text)
        if not self.has_shown and re.search(self.pattern, text):
            self.has_shown = True
            self.react()
        return count


@contextlib.contextmanager
def showing(pattern, react=_thread.interrupt_main):
    screen = Screen(pattern, react)
    # A shell starts its background jobs with Ctrl-C ignored, and an endless solve would then never end.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    screen.timer.start()
    try:
        with contextlib.redirect_stderr(screen), tot.progress():
            yield screen
    finally:
        screen.timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert screen.has_shown, screen.getvalue()[-300:]
    assert re.search(r"\r +\r+$", screen.getvalue()), "the bar was not cleared"


@pytest.mark.parametrize("sizes", [(20, 20), (5, 5, 5)])
def test_the_core_shows_one_problems_way_down_to_tol(sizes):
    pattern = r"solve: +[1-9]\d*%.*error \d\.\de-\d+ for tol 1e-04"
    with showing(pattern), tot.backend("compiled"), pytest.raises(KeyboardInterrupt):
        tot.solve(torch.rand(sizes), [None] * len(sizes), **ENDLESS)


def test_the_core_counts_finished_problems():
    with showing(r"solve: .* [1-9][\d,]*/50,000 problems"), tot.backend("compiled"), pytest.raises(KeyboardInterrupt):
        tot.solve(torch.rand(50_000, 3, 3), [None, None], **ENDLESS | {"max_iter": 10**5})


def test_pytorch_operations_count_them_too_and_a_compilation_is_named():
    has_shown, costs = threading.Event(), torch.stack([torch.zeros(8, 8), torch.rand(8, 8)])

    def pause(progress):
        if progress.iteration == 20:
            has_shown.wait()

    with showing(r" 50%.* 1/2 problems, error", has_shown.set), tot.progress():
        tot.solve(costs, [None, None], eps=0.02, method="sinkhorn", callback=pause)

    def compile_something(_):
        tell_listener("a kernel")
        has_shown.wait()
        tell_listener(None)

    has_shown.clear()
    with showing("Numba is compiling", has_shown.set):
        tot.solve(costs, [None, None], eps=1.0, callback=compile_something)


def test_the_toolbox_has_a_bar_and_other_threads_have_none():
    has_shown = threading.Event()

    def function(point):
        has_shown.wait()
        return point.square().sum(-1)

    def elsewhere():
        tot.solve(torch.rand(3, 3), [None, None], eps=1.0, callback=lambda _: has_shown.wait())

    with showing("partial_minimization", has_shown.set) as screen:
        (other := threading.Thread(target=elsewhere)).start()
        tot.theory.partial_minimization(function, torch.ones(2), torch.eye(2)[..., None].unbind())
        other.join()
    assert "solve" not in screen.getvalue()


def test_no_bit_of_a_result_changes(backend):
    cost, P = torch.rand(3, 6, 6, requires_grad=True), torch.rand(2, 3, 2, 6).softmax(-1)

    def results():
        solution = tot.solve(cost, [None, None], eps=0.02)
        found = [solution.value, solution.iterations, solution.plan(), tot.set_distance(*P, tot.Grid(6), eps=0.5)]
        return solution.backend, [*found, *torch.autograd.grad(solution.transport_cost.sum(), cost)]

    with tot.progress():
        watched = results()
    plain = results()
    assert watched[0] == plain[0] and all(map(torch.equal, watched[1], plain[1]))


def test_a_result_is_one_line_whatever_its_batch():
    swap = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
    one = repr(tot.solve(swap, [None, None], eps=1.0))
    assert re.fullmatch(r"Solution\(2 x 2 bins, value=0\.3799, error=\S+, iterations=\d+, converged=True\)", one)
    costs = torch.stack([swap, swap + 1, swap * math.nan]).expand(50, 3, 2, 2)
    many = repr(tot.solve(costs, [None, None], eps=1.0, nan_policy="propagate"))
    assert re.fullmatch(r"Solution\(2 x 2 bins, batch=\(50, 3\), value=0\.3799\.\.1\.38, .*converged=100/150\)", many)
    assert repr(tot.solve(costs[:0], [None, None], eps=1.0)) == "Solution(2 x 2 bins, batch=(0, 3))"
    chain = tot.FactoredCost({(k, k + 1): swap for k in range(49)})
    assert repr(tot.solve(chain, [None] * 50, eps=1.0)).startswith("Solution(50 marginals of up to 2 bins, value=")
    matching = tot.match_sets(torch.eye(3).expand(40, 3, 3), torch.eye(3)[:2], tot.Grid(3), eps=0.5, unmatched=1.5)
    assert repr(matching) == "Matching(3 members, batch=(40,), distance=1.5, matched=2, converged=40/40)"


def test_a_result_without_values_still_has_a_repr():
    seen = []
    torch.vmap(lambda cost: seen.append(repr(tot.solve(cost, [None, None], eps=1.0))) or cost)(torch.rand(2, 3, 3))
    assert seen == ["Solution(3 x 3 bins)"]


def test_a_cost_is_one_line():
    x = torch.rand(70, 30, 4)
    costs = [tot.Points(x, x), tot.Grid((9, 9), spacing=(1, 2)), tot.pairwise_cost([x] * 40, "chain")]
    for cost in [*costs, tot.FactoredCost({(0, 1): x, (1, 2): x.mT})]:
        assert "\n" not in repr(cost) and len(repr(cost)) < 100
