import json

import pytest
import torch

from experiments.retrieve.cli import RetrieveCLI
from tests.experiments.support import ROOT, callback, run_program, tiny_fit


def test_two_processes_act_as_one_on_the_joined_batch(small_npz, tmp_path):
    def args(name, *more):
        # Three held-out examples do not divide between two processes.
        options = ["--data.held_out_examples=3", "--data.held_out_gallery=6", "--model.tol=1e-9"]
        options += ["--trainer.precision=64-true", *callback("SaveGradients", folder=tmp_path / f"{name}-gradients")]
        return tiny_fit("retrieve", small_npz, tmp_path / name, *options, *more)

    two = run_program("retrieve", args("two", f"--config={ROOT / 'configs/ddp.yaml'}", "--data.batch_size=1"))
    assert two.returncode == 0, two.stderr
    one = RetrieveCLI(args("one", "--data.batch_size=2"))

    for step in range(2):
        expected = torch.load(tmp_path / f"one-gradients/rank0-step{step}.pt")
        assert expected.keys() == {"positions", "log_eps"}
        assert all(gradient.abs().max() > 1e-3 for gradient in expected.values())
        for rank in range(2):
            found = torch.load(tmp_path / f"two-gradients/rank{rank}-step{step}.pt")
            torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)

    # The first process's examples alone would score differently, so equal results show that they were reduced.
    first_share = one.model.scores(one.model.receive(one.datamodule.held_out_batch(slice(0, 3, 2))))
    assert {name: score().double().mean().item() for name, score in first_share.items()} != pytest.approx(one.results)
    assert json.loads((tmp_path / "two/version_0/results.json").read_text()) == pytest.approx(one.results)
    assert [path.name for path in (tmp_path / "two").iterdir()] == ["version_0"]
    assert two.stdout.count("Held-out results") == two.stdout.count("Run folder") == 1
