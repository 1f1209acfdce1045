"""A run's folder and its checkpoint file."""

import itertools
import os
import re
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only

from experiments.common.errors import InputError


def claim_folder(root: Path) -> Path:
    """Creates and returns ``root/version_N``, numbered after all earlier ones.

    Creating a directory is atomic, so of two runs that want the same number exactly one gets it.
    """
    try:
        root.mkdir(parents=True, exist_ok=True)
        suffixes = (path.name.removeprefix("version_") for path in root.glob("version_*"))
        numbers = itertools.count(max((int(suffix) + 1 for suffix in suffixes if suffix.isdecimal()), default=0))
        while True:
            folder = root / f"version_{next(numbers)}"
            try:
                folder.mkdir()
            except FileExistsError:
                continue
            return folder
    except OSError as error:
        raise InputError(f"cannot create a run folder in {root} ({error}). Set --trainer.default_root_dir.") from None


class RunLogger(CSVLogger):
    """Writes ``metrics.csv`` in a folder that no other run has.

    ``CSVLogger`` picks a number first and creates the folder later, so two runs that start together can share one.
    """

    def __init__(self, root: str) -> None:
        if re.match(r"[A-Za-z][\w+.-]+(://|::)", str(root)):
            raise InputError(f"trainer.default_root_dir is the URL {root}; expected a folder of the local file system.")
        # Flushed at once, so that a killed run keeps its learning curve.
        super().__init__(Path(root).expanduser(), name="", flush_logs_every_n_steps=1)
        self._claimed: Path | None = None

    @property
    def version(self) -> str:
        """The folder's name, claimed on first use. Only the first process has a folder."""
        if self._claimed is None:
            self._claimed = rank_zero_only(claim_folder)(Path(self.save_dir))
        return self._claimed.name if self._claimed else ""

    def log_hyperparams(self, params: Any = None) -> None:
        """Does nothing: ``config.yaml`` has every option."""


class LastCheckpoint(ModelCheckpoint):
    """Writes ``last.ckpt`` after every epoch. As a class of its own, it can run beside a user's ``ModelCheckpoint``."""

    def __init__(self) -> None:
        super().__init__(filename="last", enable_version_counter=False, save_on_train_epoch_end=True)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Replaces a checkpoint in one step, so that a run killed while saving keeps the previous one.

    Lightning stages the file in the system's temporary folder. From another file system that move is a copy, which
    a kill can cut short.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        partial = Path(f"{path}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            torch.save(checkpoint, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
