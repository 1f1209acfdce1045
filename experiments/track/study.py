"""Trains the tracker in each setting with several seeds, and prints the held-out results as a Markdown table."""

import argparse
from collections.abc import Sequence

from experiments.common.cli import brief_errors
from experiments.track.cli import TrackCLI
from experiments.track.model import Tracker
from experiments.unmix.table import CONFIG_FOLDER, markdown, summarize

CLUTTER = f"--config={CONFIG_FOLDER / 'track_clutter.yaml'}"
SETTINGS = {
    "standard": [],
    "clutter": [CLUTTER],
    "clutter-without-rho": [CLUTTER, "--model.rho=null", "--model.pair_rho=null"],
    "heavy-clutter": [CLUTTER, "--data.missed=0.2", "--data.false_detections=6"],
    **{f"noise-{noise}": [f"--data.noise={noise}"] for noise in (0.008, 0.016, 0.032)},
    "particles-48": ["--data.particles=48", "--data.batch_size=4", "--data.held_out_examples=32"],
}


def main(args: Sequence[str] | None = None) -> None:
    """Runs every setting with every seed, one after another. Any other option is passed to every run."""
    parser = argparse.ArgumentParser("python -m experiments.track.study", description=main.__doc__, allow_abbrev=False)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="default: 0 1 2")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS), help="default: all")
    options, overrides = parser.parse_known_args(args)
    rows = []
    for setting in options.settings:
        arguments = ["fit", f"--config={CONFIG_FOLDER / 'track.yaml'}", *SETTINGS[setting], *overrides]
        runs = [TrackCLI([*arguments, f"--seed_everything={seed}"]).results for seed in options.seeds]
        rows.append([setting, *(summarize([run[name] for run in runs if name in run]) for name in Tracker.RESULTS)])
    print(f"\nMean ± standard deviation over seeds {', '.join(map(str, options.seeds))}\n")
    print(markdown(["Setting", *Tracker.RESULTS], rows))


if __name__ == "__main__":
    with brief_errors():
        main()
