"""The study of misplaced targets: tunes each loss at each shift, trains it with several seeds, and prints tables."""

import argparse
import contextlib
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from experiments.common.cli import brief_errors
from experiments.common.runs import claim_folder
from experiments.unmix.comparison import Outcome, copy_the_overlay, draw_comparison, train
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
        seeds: Those of the held-out results.
    """

    folder: Path
    overrides: Sequence[str]
    seeds: Sequence[int]
    tuning: list[list[str]] = field(default_factory=list)
    results: list[list[str]] = field(default_factory=list)

    def tune(self, shift: int, objective: str) -> Trial:
        """Returns the trial that reads best on the validation split, and among equals the nearest in L1."""
        merits = []
        for trial in TRIALS[objective]:
            run = self._train(shift, objective, trial, TUNING_SEED, "--data.validate=true")
            self.tuning.append([str(shift), TITLES[objective], _describe(trial), *_measures([run])])
            merits.append((run.reading_accuracy, -run.l1_distance))
        return TRIALS[objective][merits.index(max(merits))]

    def compare(self, shift: int, chosen: dict[str, Trial], *more: str, together: bool = False) -> Outcome:
        """Scores each loss with every seed and `more` options, draws the first seed's, and returns one of the runs."""
        shown = {}
        for objective, trial in chosen.items():
            runs = [self._train(shift, objective, trial, seed, *more, together=together) for seed in self.seeds]
            self.report(f"{shift}, together" if together else str(shift), TITLES[objective], trial, runs)
            shown[TITLES[objective]] = runs[0]
        name = f"shift_{shift}{'_together' if together else ''}_{runs[0].steps}_steps.png"
        draw_comparison(shown).savefig(self.folder / name)
        return runs[0]

    def report(self, case: str, title: str, trial: Trial, runs: Sequence[Outcome]) -> None:
        """Adds a row of held-out results, and saves the tables so that a study that is stopped leaves them."""
        self.results.append([case, title, _describe(trial), f"{runs[0].steps:,}", *_measures(runs)])
        (self.folder / "tables.md").write_text(self.tables(), encoding="utf-8")

    def tables(self) -> str:
        """Returns what has been found so far, in Markdown."""
        names = ["Trained with", "Options"]
        return (
            f"Validation split, seed {TUNING_SEED}\n\n{markdown(['Shift', *names, *MEASURES], self.tuning)}\n\n"
            "Held-out split, mean ± standard deviation over the seeds\n\n"
            f"{markdown(['Shift', *names, 'Steps', *MEASURES], self.results)}\n"
        )

    def _train(
        self, shift: int, objective: str, trial: Trial, seed: int, *more: str, together: bool = False
    ) -> Outcome:
        options = [f"--data.shift={shift}", f"--model.objective={objective}", f"--seed_everything={seed}"]
        options += [f"--data.shift_together={together}", *more]
        options += [f"--model.{name}={value}" for name, value in trial.items()]
        with contextlib.redirect_stdout(io.StringIO()):
            run = train([*self.overrides, *options, "--trainer.enable_progress_bar=false"], self.folder / "runs")
        print(*options, f"read {run.reading_accuracy:.3f}, L1 {run.l1_distance:.3f}", flush=True)
        return run


def _describe(trial: Trial) -> str:
    return ", ".join(f"`{name}={value:g}`" for name, value in trial.items())


def _measures(runs: Sequence[Outcome]) -> list[str]:
    return [summarize([run.reading_accuracy for run in runs]), summarize([run.l1_distance for run in runs])]


def _parse(args: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.unmix.study",
        description=__doc__,
        epilog="Any other option is passed to every run, for example --data.path mine.csv.",
        allow_abbrev=False,
    )
    parser.add_argument("--shifts", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    parser.add_argument("--long_epochs", type=int, default=6, help="of the longer training (default: 6)")
    parser.add_argument("--runs", type=Path, default=Path("runs/study"), help="where to write (default: runs/study)")
    return parser.parse_known_args(args)


def main(args: Sequence[str] | None = None) -> None:
    """Runs the study, and writes ``tables.md`` and a picture for each case."""
    options, overrides = _parse(args)
    study = Study(claim_folder(options.runs), overrides, options.seeds)
    for shift in options.shifts:
        chosen = {objective: study.tune(shift, objective) for objective in TRIALS}
        data = study.compare(shift, chosen).data
        study.report(str(shift), "Nothing: the overlay itself", {}, [copy_the_overlay(data)])
        study.compare(shift, chosen, f"--trainer.max_epochs={options.long_epochs}")
        if shift:
            study.compare(shift, chosen, together=True)
    print(f"\n{study.tables()}\nTables and pictures: {study.folder}")


if __name__ == "__main__":
    with brief_errors():
        main()
