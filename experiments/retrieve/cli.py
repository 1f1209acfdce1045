"""The command line of the retrieval experiment."""

from lightning.pytorch.cli import ArgsType, LightningArgumentParser

from experiments.common.cli import ExperimentCLI
from experiments.retrieve.data import Searches
from experiments.retrieve.model import Retriever


class RetrieveCLI(ExperimentCLI):
    """Runs the experiment with ``args``, by default those of the process."""

    def __init__(self, args: ArgsType = None) -> None:
        super().__init__("retrieve", Retriever, Searches, args)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_arguments_to_parser(parser)
        parser.link_arguments("data.grid", "model.shape", apply_on="instantiate")
        # An example here is a whole table of distances, so far fewer are needed than of single bags.
        parser.set_defaults({"data.set_size": 3, "data.batch_size": 2, "data.held_out_examples": 10})
