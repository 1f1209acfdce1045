"""Every kind of result, module and cost that a release stored answers as it did. `catalogue.py` lists them."""

import functools
import io
import zipfile
from pathlib import Path

import pytest
import torch

import torch_tot as tot
from tests.known import assert_reads_its_plan, close
from tests.releases import catalogue

FOLDERS = sorted(Path(__file__).parent.glob("*/catalogue"))


@functools.cache
def answers_in(folder):
    return torch.load(folder / "answers.pt")


def result_in(folder, name):
    with zipfile.ZipFile(folder / "results.zip") as archive:
        return torch.load(io.BytesIO(archive.read(f"{name}.pt")), weights_only=False)


def each_of(kind):
    stored = [(folder, name) for folder in FOLDERS for name in answers_in(folder)[kind]]
    return pytest.mark.parametrize(("folder", "name"), stored, ids=[f"{f.parent.name} {name}" for f, name in stored])


@each_of("results")
def test_a_pickled_result_gives_every_output_that_it_gave(folder, name):
    result = result_in(folder, name)
    found, expected = catalogue.outputs_of(result), dict(answers_in(folder)["results"][name])
    assert found.pop("backend", None) == expected.pop("backend", None)
    torch.testing.assert_close(found, expected)
    assert repr(result).startswith(type(result).__name__)
    if isinstance(result, tot.Solution):
        assert_reads_its_plan(result)


@each_of("modules")
def test_a_pickled_module_gives_the_same_answer(folder, name):
    module, answers = torch.load(folder / "modules.pt", weights_only=False)[name], answers_in(folder)
    close(catalogue.answer_of(module, **answers["inputs"]), answers["modules"][name])
    assert module.state_dict().keys() == torch.load(folder / "state_dicts.pt")[name].keys()
    assert "eps=" in repr(module)


@each_of("modules")
def test_a_state_dict_loads_into_a_new_module(folder, name):
    module, answers = catalogue.modules(seed=1)[name], answers_in(folder)
    module.load_state_dict(torch.load(folder / "state_dicts.pt")[name])
    close(catalogue.answer_of(module, **answers["inputs"]), answers["modules"][name])


@each_of("costs")
def test_a_cost_loads_without_running_code(folder, name):
    cost = torch.load(folder / "costs.pt", weights_only=True)[name]
    close(cost.dense(), answers_in(folder)["costs"][name])
