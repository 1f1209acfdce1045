"""Arguments for tiny runs, and callbacks that observe a run from inside its process."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

from experiments.common.data import Batch

ROOT = Path(__file__).parents[2]
TINY = {
    "unmix": ["--model.width=16", "--data.batch_size=8", "--data.held_out_examples=2"],
    "retrieve": ["--data.set_size=2", "--data.train_gallery=3", "--data.held_out_gallery=3"],
    "track": ["--data.particles=6", "--data.frames=4", "--data.batch_size=2"],
    "detect": ["--model.width=16", "--data.batch_size=8", "--data.set_size=2", "--model.slots=3"],
}


def tiny_options(experiment, npz, runs):
    return [
        *([f"--data.path={npz}"] if npz else []),
        f"--trainer.default_root_dir={runs}",
        "--pictures=false",
        "--trainer.max_epochs=1",
        "--trainer.log_every_n_steps=1",
        "--data.steps_per_epoch=2",
        "--data.held_out_examples=1",
        *TINY[experiment],
    ]


def tiny_fit(experiment, npz, runs, *more):
    return ["fit", f"--config={ROOT / 'configs' / experiment}.yaml", *tiny_options(experiment, npz, runs), *more]


def batch_of(weights, labels=None):
    return Batch(weights, torch.zeros(weights.shape[:-1], dtype=torch.long) if labels is None else labels, weights)


def run_program(experiment, args):
    command = [sys.executable, "-m", f"experiments.{experiment}", *args]
    return subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8", timeout=600)


def callback(name, **arguments):
    options = [f"--trainer.callbacks.{key}={value}" for key, value in arguments.items()]
    return [f"--trainer.callbacks+=tests.experiments.support.{name}", *options]


class Kill(Callback):
    """Ends its own process with no chance to clean up."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step:
            os.kill(os.getpid(), signal.SIGKILL)


class SaveGradients(Callback):
    def __init__(self, folder: str):
        self.folder = Path(folder)

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.folder.mkdir(exist_ok=True)
        gradients = {name: parameter.grad for name, parameter in module.named_parameters()}
        torch.save(gradients, self.folder / f"rank{trainer.global_rank}-step{trainer.global_step}.pt")


class Terminate(Callback):
    """Sends its own process the signal of a scheduler."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step:
            os.kill(os.getpid(), signal.SIGTERM)


class SaveRates(Callback):
    def __init__(self):
        self.rates = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])
