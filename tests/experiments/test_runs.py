import math
import shlex
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from experiments.common.errors import InputError
from experiments.common.runs import AtomicCheckpointIO, RunLogger
from experiments.retrieve.cli import RetrieveCLI
from experiments.unmix.cli import UnmixCLI
from tests.experiments.support import SaveRates, callback, run_program, tiny_fit

CHECKPOINT = "checkpoints/last.ckpt"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_killed_run_resumes_to_the_weights_of_an_uninterrupted_one(small_npz, tmp_path):
    args = tiny_fit("unmix", small_npz, tmp_path, "--trainer.max_epochs=3", "--trainer.enable_progress_bar=false")
    killed = run_program("unmix", [*args, *callback("Kill", step=3)])
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    first = tmp_path / "version_0"
    assert torch.load(first / CHECKPOINT)["global_step"] == 2
    left_behind = contents(first)

    # With another seed, only the checkpoint can supply the weights and the order of the data.
    resumed = UnmixCLI([*args, f"--ckpt_path={first / CHECKPOINT}", "--seed_everything=5"])
    whole = UnmixCLI(args)

    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    assert torch.load(tmp_path / "version_1" / CHECKPOINT)["global_step"] == 6
    assert contents(first) == left_behind


def test_runs_that_see_the_same_folders_claim_different_ones(tmp_path, monkeypatch):
    (tmp_path / "version_4").mkdir()
    everyone_has_looked = threading.Barrier(3)
    glob = Path.glob

    def look_then_wait(path, pattern):
        found = list(glob(path, pattern))
        everyone_has_looked.wait(timeout=60)
        return found

    monkeypatch.setattr(Path, "glob", look_then_wait)
    with ThreadPoolExecutor(3) as pool:
        names = pool.map(lambda _: RunLogger(str(tmp_path)).version, range(3))
    assert sorted(names) == ["version_5", "version_6", "version_7"]


def test_a_save_that_is_cut_short_keeps_the_previous_checkpoint(tmp_path, monkeypatch):
    def write_half(checkpoint, file):
        file.write(b"PK")
        raise KeyboardInterrupt

    AtomicCheckpointIO().save_checkpoint({"global_step": 1}, tmp_path / "last.ckpt")
    monkeypatch.setattr(torch, "save", write_half)
    with pytest.raises(KeyboardInterrupt):
        AtomicCheckpointIO().save_checkpoint({"global_step": 2}, tmp_path / "last.ckpt")
    assert torch.load(tmp_path / "last.ckpt") == {"global_step": 1}


def test_a_checkpoint_is_scored_again_and_mismatches_are_reported(small_npz, tmp_path):
    fitted = UnmixCLI(tiny_fit("unmix", small_npz, tmp_path, "--trainer.callbacks+=ModelCheckpoint"))
    checkpoint = f"--ckpt_path={tmp_path / 'version_0' / CHECKPOINT}"
    args = ["test", f"--config={tmp_path / 'version_0/config.yaml'}", checkpoint]
    with pytest.warns(UserWarning, match=r"replace the configured ones: model\.width=16"):
        assert UnmixCLI([*args, "--model.width=99"]).results == pytest.approx(fitted.results)
    with pytest.warns(UserWarning, match="may have seen the held-out ones"):
        UnmixCLI([*args, "--data.split_seed=1"])
    with pytest.raises(InputError, match="belongs to another experiment"):
        RetrieveCLI(["test", checkpoint])
    with pytest.raises(InputError, match=r"trained with set_size 2, but this run's data has 3"):
        UnmixCLI([*args, "--data.set_size=3"])


def test_an_absent_or_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "last.ckpt"
    with pytest.raises(InputError, match="pass --ckpt_path"):
        UnmixCLI(["test"])
    with pytest.raises(InputError, match="ckpt_path names no file"):
        UnmixCLI(["fit", f"--ckpt_path={path}"])
    path.write_bytes(b"PK")
    with pytest.raises(InputError, match="is damaged"):
        UnmixCLI(["fit", f"--ckpt_path={path}"])


@pytest.mark.parametrize("step", [3, 4], ids=["within", "last step"])
def test_sigterm_gives_status_143_and_a_command_that_resumes(step, small_npz, tmp_path, capsys):
    args = tiny_fit("unmix", small_npz, tmp_path / "my runs", "--trainer.max_epochs=2")
    with pytest.raises(SystemExit) as stopped:
        UnmixCLI([*args, *callback("Terminate", step=step)])
    assert stopped.value.code == 143
    message, command = capsys.readouterr().err.splitlines()[-2:]
    assert "Stopped by SIGTERM" in message
    assert shlex.split(command)[:3] == ["python", "-m", "experiments.unmix"]
    resumed = UnmixCLI([*shlex.split(command)[3:], "--trainer.callbacks=[]"])
    torch.testing.assert_close(resumed.model.state_dict(), UnmixCLI(args).model.state_dict())


def test_sigterm_before_the_first_checkpoint_says_so(small_npz, tmp_path):
    stopped = run_program("unmix", tiny_fit("unmix", small_npz, tmp_path, *callback("Terminate", step=1)))
    assert stopped.returncode == 143
    assert "no checkpoint to resume from" in stopped.stderr


def test_a_finished_run_trains_further_at_the_rates_of_the_longer_schedule(small_npz, tmp_path):
    args = tiny_fit("unmix", small_npz, tmp_path, "--model.learning_rate=0.01")
    UnmixCLI(args)
    more = [f"--ckpt_path={tmp_path / 'version_0' / CHECKPOINT}", "--trainer.max_epochs=2", *callback("SaveRates")]
    (seen,) = (each for each in UnmixCLI([*args, *more]).trainer.callbacks if isinstance(each, SaveRates))
    assert seen.rates == pytest.approx([0.01 * (1 + math.cos(math.pi * step / 4)) / 2 for step in (2, 3)])


@pytest.mark.parametrize("url", ["memory://runs", "simplecache::memory://runs"])
def test_a_url_is_refused_as_the_root_of_the_runs(url, small_npz, tmp_path, monkeypatch):
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    with pytest.raises(InputError, match="default_root_dir is the URL"):
        UnmixCLI(tiny_fit("unmix", small_npz, url))
    assert not list(empty.iterdir())
