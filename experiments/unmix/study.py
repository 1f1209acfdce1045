"""The study of misplaced targets: tunes each loss at each shift, trains it with several seeds, and prints tables."""

import argparse
import contextlib
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from experiments.common.cli import brief_errors
from experiments.common.runs import claim_folder
from experiments.unmix.comparison import Trained, draw_comparison, train
from experiments.unmix.table import markdown, summarize

# The options of the model that one run tries.
Trial = dict[str, float]

# A loss that compares bin with bin has no option but this, so its whole budget goes there.
RATES: list[Trial] = [{"learning_rate": rate} for rate in (1e-3, 3e-3, 6e-3, 1e-2)]
TRIALS: dict[str, list[Trial]] = {
    "kl": RATES,
    "l2": RATES,
    "set": [{"eps": 1}, {"eps": 0.4}, {"eps": 2, "final_eps": 0.25}, {"power": 1, "eps": 0.5}],
}
TITLES = {"kl": "Assignment on KL", "l2": "Assignment on L2", "set": "Set Wasserstein loss"}
MEASURES = ["Reading accuracy", "L1 distance"]
# None of the seeds that are reported, so that a lucky start is not chosen and then counted.
TUNING_SEED = 100


@dataclass
class Study:
    """Runs one training after another, and collects the rows of the tables.

    Attributes:
        folder: Takes a folder for each run, the tables and the pictures.
        overrides: Command-line options for every run.
    """

    folder: Path
    overrides: Sequence[str]
    tuning: list[list[str]] = field(default_factory=list)
    results: list[list[str]] = field(default_factory=list)

    def tune(self, shift: int, objective: str, budget: int) -> Trial:
        """Returns the trial that reads best on the validation split, and among equals the nearest in L1."""
        merits = []
        for trial in TRIALS[objective][:budget]:
            run = self._train(shift, objective, trial, TUNING_SEED, "--data.validate=true")
            self.tuning.append([str(shift), TITLES[objective], _describe(trial), *_measures([run])])
            merits.append((run.reading_accuracy, -run.l1_distance))
        return TRIALS[objective][merits.index(max(merits))]

    def score(self, shift: int, objective: str, trial: Trial, seeds: Sequence[int], *more: str) -> Trained:
        """Adds a row of held-out results over ``seeds``, and returns the first seed's run."""
        runs = [self._train(shift, objective, trial, seed, *more) for seed in seeds]
        self.results.append([str(shift), TITLES[objective], _describe(trial), f"{runs[0].steps:,}", *_measures(runs)])
        return runs[0]

    def tables(self) -> str:
        """Returns what has been found so far, in Markdown."""
        names = ["Shift", "Trained with", "Options"]
        return (
            f"Validation split, seed {TUNING_SEED}\n\n{markdown([*names, *MEASURES], self.tuning)}\n\n"
            "Held-out split, mean ± standard deviation over the seeds\n\n"
            f"{markdown([*names, 'Steps', *MEASURES], self.results)}\n"
        )

    def _train(self, shift: int, objective: str, trial: Trial, seed: int, *more: str) -> Trained:
        options = [f"--data.shift={shift}", f"--model.objective={objective}", f"--seed_everything={seed}", *more]
        options += [f"--model.{name}={value}" for name, value in trial.items()]
        with contextlib.redirect_stdout(io.StringIO()):
            run = train([*self.overrides, *options, "--trainer.enable_progress_bar=false"], self.folder / "runs")
        print(*options, f"read {run.reading_accuracy:.3f}, L1 {run.l1_distance:.3f}", flush=True)
        return run


def _describe(trial: Trial) -> str:
    return ", ".join(f"`{name}={value:g}`" for name, value in trial.items())


def _measures(runs: Sequence[Trained]) -> list[str]:
    return [summarize([run.reading_accuracy for run in runs]), summarize([run.l1_distance for run in runs])]


def _parse(args: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.unmix.study",
        description=__doc__,
        epilog="Any other option is passed to every run, for example --data.path mine.csv.",
        allow_abbrev=False,
    )
    most = min(map(len, TRIALS.values()))
    parser.add_argument("--shifts", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    parser.add_argument(
        "--trials", type=int, choices=range(1, most + 1), default=most, help="for each loss and shift (default: all)"
    )
    parser.add_argument(
        "--long_shifts", type=int, nargs="*", default=[1], help="where the first seed also trains longer (default: 1)"
    )
    parser.add_argument("--long_epochs", type=int, default=8, help="of that longer training (default: 8)")
    parser.add_argument("--runs", type=Path, default=Path("runs/study"), help="where to write (default: runs/study)")
    return parser.parse_known_args(args)


def main(args: Sequence[str] | None = None) -> None:
    """Runs the study, and writes ``tables.md`` and a picture for each shift."""
    options, overrides = _parse(args)
    study = Study(claim_folder(options.runs), overrides)
    for shift in options.shifts:
        chosen = {objective: study.tune(shift, objective, options.trials) for objective in TRIALS}
        shown = {TITLES[name]: study.score(shift, name, trial, options.seeds) for name, trial in chosen.items()}
        draw_comparison(shown).savefig(study.folder / f"shift_{shift}.png")
        if shift in options.long_shifts:
            for name, trial in chosen.items():
                study.score(shift, name, trial, options.seeds[:1], f"--trainer.max_epochs={options.long_epochs}")
        (study.folder / "tables.md").write_text(study.tables(), encoding="utf-8")
    print(f"\n{study.tables()}\nTables and pictures: {study.folder}")


if __name__ == "__main__":
    with brief_errors():
        main()
