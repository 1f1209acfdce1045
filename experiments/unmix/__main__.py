"""``python -m experiments.unmix fit --config configs/unmix.yaml``."""

from experiments.common.cli import brief_errors
from experiments.unmix.cli import UnmixCLI

if __name__ == "__main__":
    with brief_errors():
        UnmixCLI()
