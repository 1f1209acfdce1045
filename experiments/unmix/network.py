"""The network that looks at an overlay."""

from torch import Tensor, nn


class Perceptron(nn.Sequential):
    """Maps overlays ``(batch, bins)`` to ``(batch, slots, outputs)`` through two hidden layers of ``width`` units."""

    def __init__(self, bins: int, width: int, slots: int, outputs: int) -> None:
        super().__init__(
            nn.Linear(bins, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, slots * outputs),
            nn.Unflatten(-1, (slots, outputs)),
        )

    def forward(self, overlay: Tensor) -> Tensor:
        # The layers' initialisation expects inputs of order 1, and a weight is of order 1/bins.
        return super().forward(overlay * overlay.shape[-1] - 1)
