"""Trains the unmixer with each loss and several seeds, and prints the held-out results as a Markdown table."""

import argparse
import statistics
from collections.abc import Sequence
from pathlib import Path

from experiments.common.cli import brief_errors
from experiments.unmix.cli import UnmixCLI

CONFIG_FOLDER = Path(__file__).parents[2] / "configs"
CONFIGS = {"Set loss": "unmix.yaml", "Ordered loss": "unmix_ordered.yaml", "Assignment on KL": "unmix_kl.yaml"}
COLUMNS = {"exact_distance": "Exact set distance", "reading_accuracy": "Reading accuracy"}


def main(args: Sequence[str] | None = None) -> None:
    """Runs every config with every seed, one after another."""
    parser = argparse.ArgumentParser(
        prog="python -m experiments.unmix.table",
        description=__doc__,
        epilog="Any other option is passed to every run, for example --data.path mine.npz.",
        allow_abbrev=False,
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    options, overrides = parser.parse_known_args(args)
    rows = []
    for title, config in CONFIGS.items():
        runs = []
        for seed in options.seeds:
            print(f"\n{title}, seed {seed}")
            arguments = ["fit", "--config", str(CONFIG_FOLDER / config), *overrides, f"--seed_everything={seed}"]
            runs.append(UnmixCLI(arguments).results)
        rows.append([title, *(summarize([run[name] for run in runs if name in run]) for name in COLUMNS)])
    print(f"\nMean ± standard deviation over seeds {', '.join(map(str, options.seeds))}\n")
    print(markdown(["Trained with", *COLUMNS.values()], rows))


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Formats a table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def summarize(values: Sequence[float]) -> str:
    """Formats the mean and, given several values, their sample standard deviation."""
    if not values:
        return "skipped"
    mean = f"{statistics.mean(values):.3f}"
    return f"{mean} ± {statistics.stdev(values):.3f}" if len(values) > 1 else mean


if __name__ == "__main__":
    with brief_errors():
        main()
