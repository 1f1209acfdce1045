"""Trains one network twice on misplaced targets, with KL and with the set loss, and draws what each predicts."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from experiments.common.cli import brief_errors
from experiments.common.runs import claim_folder
from experiments.unmix.comparison import draw_comparison, train

LOSSES = {"Assignment on KL": "kl", "Set Wasserstein loss": "set"}


def main(args: Sequence[str] | None = None) -> None:
    """Runs the two trainings, prints their results and names the picture."""
    parser = argparse.ArgumentParser(
        prog="python -m experiments.unmix.demo",
        description=__doc__,
        epilog="Any other option is passed to both runs, for example --data.shift 2.",
        allow_abbrev=False,
    )
    parser.add_argument("--runs", type=Path, default=Path("runs/demo"), help="where to write (default: runs/demo)")
    options, overrides = parser.parse_known_args(args)
    folder = claim_folder(options.runs)
    models = {}
    for title, objective in LOSSES.items():
        print(f"\n{title}")
        models[title] = train([*overrides, f"--model.objective={objective}"], folder / objective)
    print(f"\n{'Trained with':<22}Read right   L1 distance to the true members")
    for title, model in models.items():
        print(f"{title:<22}{model.reading_accuracy:<13.0%}{model.l1_distance:.2f}")
    picture = folder / "comparison.png"
    draw_comparison(models).savefig(picture)
    print(f"\nPicture: {picture}")


if __name__ == "__main__":
    with brief_errors():
        main()
