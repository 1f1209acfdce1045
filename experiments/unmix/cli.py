"""The command line of the unmixing experiment."""

from lightning.pytorch.cli import ArgsType, LightningArgumentParser

from experiments.common.cli import ExperimentCLI
from experiments.unmix.data import Mixtures
from experiments.unmix.model import Unmixer


class UnmixCLI(ExperimentCLI):
    """Runs the experiment with ``args``, by default those of the process."""

    def __init__(self, args: ArgsType = None) -> None:
        super().__init__("unmix", Unmixer, Mixtures, args)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.link_arguments("data.grid", "model.shape", apply_on="instantiate")
        parser.link_arguments("data.set_size", "model.set_size", apply_on="instantiate")
