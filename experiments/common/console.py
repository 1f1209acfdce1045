"""What a run shows and leaves behind: one progress bar, the results and the pictures."""

import json
import math
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from experiments.common.experiment import Experiment
from experiments.common.runs import RunLogger

# Often enough to look alive, and seldom enough to keep a redirected log short.
REDRAW_SECONDS = 0.5


class WholeRunBar(ProgressBar):
    """One bar for all epochs, so that the time left is that of the run."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open("Training", trainer.estimated_stepping_batches, trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open("Scoring ", sum(trainer.num_test_batches), 0)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        self._bar.update()

    def _open(self, title: str, total: float, done: int) -> None:
        self._bar = tqdm(
            desc=title,
            total=total if math.isfinite(total) else None,
            initial=done,
            unit="batch",
            mininterval=REDRAW_SECONDS,
            disable=not self._enabled,
        )

    def _close(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    on_train_end = on_test_end = on_exception = _close


class Report(Callback):
    """On the first process, prints the held-out results and writes them and the pictures to the run's folder."""

    def __init__(self, logger: RunLogger, pictures: bool) -> None:
        self._logger = logger
        self._pictures = pictures

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        assert isinstance(pl_module, Experiment)
        folder = Path(self._logger.log_dir)
        results = {name: trainer.callback_metrics[name].item() for name in pl_module.means}
        written = [folder / "results.json"]
        written[0].write_text(json.dumps(results, indent=2) + "\n")
        width = max(map(len, pl_module.RESULTS.values()))
        print("\nHeld-out results")
        for name, value in results.items():
            print(f"  {pl_module.RESULTS[name]:<{width}}  {value:.3f}")
        for stem, figure in (pl_module.pictures() if self._pictures else {}).items():
            written.append(folder / f"{stem}.png")
            figure.savefig(written[-1])
        print("\nWrote", *written, sep="\n  ")
