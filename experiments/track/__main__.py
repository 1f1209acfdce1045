"""``python -m experiments.track fit --config configs/track.yaml``."""

from experiments.common.cli import brief_errors
from experiments.track.cli import TrackCLI

if __name__ == "__main__":
    with brief_errors():
        TrackCLI()
