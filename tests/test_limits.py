"""Size limits refuse before the memory is taken, and importing the library is light."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_tot as tot

# Each would need gigabytes, or years.
OVERSIZED = {
    "tot.solve(chain(40, 50), [None] * 40, eps=1).plan()": "dense_entries",
    "tot.solve(chain(6, 100), [None] * 6, eps=1).marginal(0, 1, 2, 3, 5)": "dense_entries",
    "tot.solve(tot.Grid((160, 160)), [None, None], eps=1e4).plan()": "dense_entries",
    "tot.solve(chain(40, 50), [None] * 40, eps=1).sample(10**8)": "dense_entries",
    "tot.solve(torch.zeros(10**5, 2), [None, None], eps=1).apply(torch.zeros(2, 10**5))": "dense_entries",
    "chain(400, 10).dense()": "dense_entries",
    "tot.Grid((512, 512)).dense()": "dense_entries",
    "tot.solve(torch.zeros(1000, 1000), [uniform(10**5, 1000), None], eps=0)": "work_entries",
    "tot.solve(tot.pairwise_cost([torch.zeros(100, 2)] * 12), [None] * 12, eps=1)": "work_entries",
    "tot.pairwise_cost([torch.zeros(10**5, 2)] * 3)": "work_entries",
    "tot.pairwise_cost([torch.zeros(2000, 2)] * 300)": "work_entries",
    "tot.solve(tot.Grid((10**9,)), [None, None], eps=1)": "work_entries",
    "tot.solve(tot.Grid((128, 128)), [uniform(10**6, 128**2), None], eps=1)": "work_entries",
    "tot.solve(torch.zeros(64, 64), [uniform(10**4, 1, 64), uniform(10**4, 64)], eps=1)": "work_entries",
    "tot.solve(torch.zeros(1).expand([100] * 6), [None] * 6, eps=1)": "work_entries",
    "tot.solve(torch.zeros(9, 1, 400, 400), [uniform(10**3, 400), None], eps=1)": "work_entries",
    "tot.set_distance(uniform(10**4, 1, 4, 64), uniform(10**4, 4, 64), tot.Grid((8, 8)), eps=1)": "work_entries",
    "tot.set_distance(*uniform(2, 10**4, 64), tot.Grid((8, 8)), eps=1)": "work_entries",
    "tot.set_distance(*uniform(2, 2, 128**2), tot.Grid((128, 128)), eps=1, combine='max')": "work_entries",
    "tot.set_distance(*uniform(2, 10**4, 2, 400), tot.Grid(400), eps=1, combine='max', ordered=True)": "work_entries",
    "tot.solve(tot.pairwise_cost([torch.zeros(30, 2)] * 30, 'cycle'), [None] * 30, eps=0)": "lp_entries",
    "tot.solve(tot.Grid((512, 512)), [None, None], eps=0)": "work_entries",
    "tot.set_distance(*uniform(2, 4, 64), tot.Grid((8, 8)), eps=0, combine='max')": "lp_entries",
    "tot.set_distance(*uniform(2, 20, 4), tot.Grid((4,)), eps=1, combine='max')": "permuted_members",
}

PROGRAM = """
import json, resource, sys
import torch
import torch_tot as tot

report = {"modules": sorted(sys.modules)}
torch.set_num_threads(1)
chain = lambda axes, bins: tot.FactoredCost({(k, k + 1): torch.zeros(bins, bins) for k in range(axes - 1)})
uniform = lambda *shape: torch.full((1,), 1 / shape[-1]).expand(shape)
tot.solve(chain(9, 100), [None] * 9, eps=1)
tot.solve(tot.Grid((20, 20)), [None, None], eps=1)  # Compiling takes memory of its own.
if sys.platform == "linux":
    with open("/proc/self/statm") as usage:
        cap = int(usage.read().split()[0]) * resource.getpagesize() + 2**28
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in sys.argv[1:]:
    try:
        report[call] = f"Returned {type(eval(call))}"
    except Exception as error:
        report[call] = f"{type(error).__name__}: {error}"
print(json.dumps(report))
"""


@pytest.fixture(scope="module")
def report():
    """What a fresh interpreter imported, and what each call did there with 256 MB to spare."""
    command = [sys.executable, "-c", PROGRAM, *OVERSIZED]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("call", "limit"), OVERSIZED.items())
def test_a_refusal_comes_before_the_memory_is_taken(report, call, limit):
    assert report[call].startswith("ValueError: "), report[call]
    assert f"past tot.limits.{limit} = {getattr(tot.limits, limit):,}" in report[call]


def test_every_limit_is_tried():
    """`host_entries` refuses nothing, and tests/devices tries it."""
    assert {*OVERSIZED.values(), "host_entries"} == {field.name for field in dataclasses.fields(tot.limits)}


def test_importing_loads_no_extra(report):
    extras = {"lightning", "jsonargparse", "yaml", "sklearn", "matplotlib", "jax", "ott", "ot", "geomloss", "regot"}
    assert extras.union(["scipy", "numba", "llvmlite", "torch._dynamo", "tqdm.auto"]).isdisjoint(report["modules"])


SETS = torch.eye(3)


@pytest.mark.parametrize(
    ("limit", "size", "call", "remedy"),
    [
        ("dense_entries", 48, lambda: tot.solve(torch.zeros(2, 2, 3, 4), [None] * 3, eps=1).plan(), "marginal"),
        ("dense_entries", 36, lambda: tot.Grid((2, 3)).dense(), "Grid itself"),
        ("work_entries", 75, lambda: tot.pairwise_cost([torch.zeros(5, 1)] * 3), "fewer points"),
        ("lp_entries", 24, lambda: tot.solve(torch.zeros(2, 3, 4), [None] * 3, eps=0), "approximate"),
        ("permuted_members", 3, lambda: tot.set_distance(SETS, SETS, SETS, eps=1, combine="max"), "ordered=True"),
    ],
)
def test_a_limit_gives_the_size_and_an_alternative_and_may_be_raised(monkeypatch, limit, size, call, remedy):
    monkeypatch.setattr(tot.limits, limit, size - 1)
    with pytest.raises(ValueError, match=rf" {size} .*tot\.limits\.{limit} = {size - 1}\..*{remedy}"):
        call()
    setattr(tot.limits, limit, size)
    call()


@pytest.mark.parametrize("sizes", [(12, 12), (6, 6, 6)])
def test_a_plan_that_is_too_large_can_be_read_as_its_refusal_says(monkeypatch, sizes):
    solution, values = tot.solve(torch.rand(sizes), [None] * len(sizes), eps=0.1), torch.rand(sizes[1], 2)
    pairs = solution.marginal(0, 1)
    monkeypatch.setattr(tot.limits, "dense_entries", 100)
    with pytest.raises(ValueError, match=r"apply\(values\), argmax\(\) or sample\(count\)"):
        solution.plan()
    torch.testing.assert_close(solution.apply(values), pairs @ values)
    assert torch.equal(solution.argmax(), pairs.argmax(1)) and solution.sample(30).shape == (30, len(sizes))


def test_a_misspelt_limit_is_refused():
    with pytest.raises(AttributeError, match="dense_entry"):
        tot.limits.dense_entry = 1


@pytest.mark.parametrize(
    ("sizes", "batch", "remedy", "follow"),
    [
        ((6, 6, 6), 1, r"marginal\(a, b\)", lambda solution: solution.marginal(0, 2)),
        ((12, 12), 1, r"single axis with marginal\(a\)", lambda solution: solution.marginal(1)),
        ((6, 6), 20, "fewer problems", None),
    ],
)
def test_the_remedy_for_a_plan_that_is_too_large_works(monkeypatch, sizes, batch, remedy, follow):
    monkeypatch.setattr(tot.limits, "dense_entries", 100)
    cost = torch.rand(batch, *sizes)
    solution = tot.solve(cost, [None] * len(sizes), eps=1)
    with pytest.raises(ValueError, match=remedy):
        solution.plan()
    found = tot.solve(cost[:2], [None] * len(sizes), eps=1).plan()[0] if follow is None else follow(solution)
    assert found.sum().item() == pytest.approx(1, abs=1e-3)
