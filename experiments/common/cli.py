"""The command line of an experiment: ``fit`` trains and then scores, ``test`` scores a checkpoint."""

import logging
import pickle
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import ArgsType, LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from experiments.common.config_files import ConfigParser
from experiments.common.console import Report, WholeRunBar
from experiments.common.errors import InputError, Terminated
from experiments.common.examples import Examples
from experiments.common.experiment import FROM_DATA, Experiment
from experiments.common.runs import AtomicCheckpointIO, LastCheckpoint, RunLogger

# Warnings about things that are meant, or that only Lightning can change.
_HARMLESS_WARNINGS = (
    "The dirpath has changed",  # A resumed run writes to a new folder.
    "LightningCLI's args parameter",  # The table of baselines has arguments of its own.
    r".*isinstance\(treespec, LeafSpec\)",
)


class ExperimentCLI(LightningCLI):
    """Parses the arguments and runs an experiment.

    Args:
        name: The experiment's package in ``experiments``, and its default folder in ``runs``.
        model: The module to train.
        data: Its data module.
        args: Command-line arguments; by default those of the process.

    Attributes:
        results: The held-out scores by name.
    """

    def __init__(self, name: str, model: type[Experiment], data: type[Examples], args: ArgsType = None) -> None:
        self.results: dict[str, float] = {}
        self._program = f"python -m experiments.{name}"
        with _quiet_lightning(), self._reporting_sigterm():
            super().__init__(
                model,
                data,
                args=args,
                parser_class=ConfigParser,
                parser_kwargs={"prog": self._program, "description": f"The {name} experiment."},
                seed_everything_default=0,
                trainer_defaults={
                    "default_root_dir": f"runs/{name}",
                    "accelerator": "cpu",
                    "max_epochs": 10,
                    "log_every_n_steps": 10,
                    "enable_model_summary": False,
                },
                auto_configure_optimizers=False,
                # It would store the import path of one of Lightning's functions in every checkpoint.
                load_from_checkpoint_support=False,
            )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        inherited = LightningCLI.subcommands()
        return {"fit": inherited["fit"], "test": inherited["test"] | {"verbose"}}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--pictures", type=bool, default=True, help="Whether to draw held-out examples.")

    def parse_arguments(self, parser: LightningArgumentParser, args: ArgsType) -> None:
        super().parse_arguments(parser, args)
        options = self.config[self.config.subcommand]
        _refuse_blanks(options, self._parser(self.config.subcommand).get_defaults())
        if options.ckpt_path is not None:
            _check_checkpoint(Path(options.ckpt_path), options.model.as_dict())
        elif self.config.subcommand == "test":
            raise InputError("test scores a trained model: pass --ckpt_path, or run fit.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = self._get(self.config_init, "trainer")
        self.run_logger = RunLogger(options.default_root_dir or ".")
        callbacks = _instances(options.callbacks, Callback)
        if options.enable_progress_bar is not False and not _instances(callbacks, ProgressBar):
            callbacks.append(WholeRunBar())
        callbacks.append(Report(self.run_logger, pictures=self._get(self.config, "pictures")))
        if options.enable_checkpointing is not False:
            callbacks.append(LastCheckpoint())
        plugins = _instances(options.plugins, object)
        if not _instances(plugins, CheckpointIO):
            plugins.append(AtomicCheckpointIO())
        # Lightning puts the config and the checkpoint in the first logger's folder.
        loggers = [self.run_logger, *_instances(options.logger, Logger)]
        return super().instantiate_trainer(**kwargs, logger=loggers, callbacks=callbacks, plugins=plugins)

    def after_instantiate_classes(self) -> None:
        if self.trainer.is_global_zero:
            print(f"Data: {self.datamodule.describe()}")
            # The config.yaml of a resumed run names a checkpoint too, which is easy to overlook.
            if checkpoint := self._get(self.config, "ckpt_path"):
                print(f"Checkpoint: {checkpoint}")
            print(f"Run folder: {self.run_logger.log_dir}", flush=True)

    def after_fit(self) -> None:
        self._heed_sigterm()
        self.test(model=self.model, datamodule=self.datamodule)

    def test(self, **kwargs: Any) -> None:
        """Scores the model; ``Report`` prints the results in place of Lightning's table."""
        self.results = {
            name: value for scores in self.trainer.test(**kwargs, verbose=False) for name, value in scores.items()
        }
        self._heed_sigterm()

    def _heed_sigterm(self) -> None:
        """Lightning lets a signal pass that comes in the last step of a loop."""
        if self.trainer.received_sigterm:
            raise SIGTERMException

    @contextmanager
    def _reporting_sigterm(self) -> Iterator[None]:
        """Lightning would exit in silence with status 0, which a scheduler takes for success."""
        try:
            yield
        except SIGTERMException:
            if self.trainer.is_global_zero:
                print(f"Stopped by SIGTERM. {self._how_to_resume()}", file=sys.stderr)
            raise Terminated from None

    def _how_to_resume(self) -> str:
        folder = Path(self.run_logger.log_dir)
        own = folder / "checkpoints" / "last.ckpt"
        checkpoint = own if own.is_file() else self._get(self.config, "ckpt_path")
        if checkpoint is None:
            return "There is no checkpoint to resume from, so start the run again."
        arguments = [self.config.subcommand, "--config", str(folder / "config.yaml"), "--ckpt_path", str(checkpoint)]
        return f"Resume with:\n  {self._program} {shlex.join(arguments)}"


@contextmanager
def brief_errors() -> Iterator[None]:
    """Ends the program on a mistake in its options or files with the message alone, as the parser does."""
    try:
        yield
    except (InputError, MisconfigurationException) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hides Lightning's notes on absent accelerators and its advertisements."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    with warnings.catch_warnings():
        for message in _HARMLESS_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


def _instances(option: Any, kind: type) -> list[Any]:
    """Lists the objects of one kind in a Trainer option, which may be absent, one object or a list."""
    items = option if isinstance(option, list) else [option]
    return [item for item in items if item is not None and isinstance(item, kind)]


def _refuse_blanks(options: Namespace, defaults: Namespace) -> None:
    """Refuses an option left without a value, which the parser lets through as ``None`` whatever its type."""
    for name, default in defaults.items():
        if name.startswith(("model.", "data.")) and default is not None and options.get(name) is None:
            raise InputError(f"{name} has no value. Give it one, or remove the line for the default, {default}.")


def _check_checkpoint(path: Path, asked: dict[str, Any]) -> None:
    """Refuses an unusable checkpoint, and warns of the model options that Lightning will take from it."""
    if not path.is_file():
        raise InputError(
            f"ckpt_path names no file (looked for {path.resolve()}); expected a run's checkpoints/last.ckpt."
        )
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)["hyper_parameters"]
    except (OSError, RuntimeError, EOFError, LookupError, pickle.UnpicklingError):
        raise InputError(f"{path} is damaged, or is not the checkpoint of an experiment.") from None
    if unknown := sorted(saved.keys() - asked.keys() - set(FROM_DATA)):
        raise InputError(f"{path} belongs to another experiment: this model has no option '{unknown[0]}'.")
    if changed := [f"model.{name}={saved[name]}" for name in asked if saved.get(name, asked[name]) != asked[name]]:
        warnings.warn(f"The checkpoint's options replace the configured ones: {', '.join(changed)}.", stacklevel=1)
