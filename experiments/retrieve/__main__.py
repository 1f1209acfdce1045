"""``python -m experiments.retrieve fit --config configs/retrieve.yaml``."""

from experiments.common.cli import brief_errors
from experiments.retrieve.cli import RetrieveCLI

if __name__ == "__main__":
    with brief_errors():
        RetrieveCLI()
