"""The command line of the tracking experiment."""

from lightning.pytorch.cli import ArgsType, LightningArgumentParser

from experiments.common.cli import ExperimentCLI
from experiments.track.data import Particles
from experiments.track.model import Tracker


class TrackCLI(ExperimentCLI):
    """Runs the experiment with ``args``, by default those of the process."""

    def __init__(self, args: ArgsType = None) -> None:
        super().__init__("track", Tracker, Particles, args)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.link_arguments("data.frames", "model.frames", apply_on="instantiate")
