"""``python -m experiments.detect fit --config configs/detect.yaml``."""

from experiments.common.cli import brief_errors
from experiments.detect.cli import DetectCLI

if __name__ == "__main__":
    with brief_errors():
        DetectCLI()
