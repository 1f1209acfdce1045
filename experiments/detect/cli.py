"""The command line of the detection experiment."""

from lightning.pytorch.cli import ArgsType, LightningArgumentParser

from experiments.common.cli import ExperimentCLI
from experiments.detect.data import Crowds
from experiments.detect.model import Detector


class DetectCLI(ExperimentCLI):
    """Runs the experiment with ``args``, by default those of the process."""

    def __init__(self, args: ArgsType = None) -> None:
        super().__init__("detect", Detector, Crowds, args)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.link_arguments("data.grid", "model.shape", apply_on="instantiate")
        parser.link_arguments("data.set_size", "model.set_size", apply_on="instantiate")
        parser.set_defaults({"data.set_size": 4})
