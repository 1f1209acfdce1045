"""The modules, which hold options and call the functions."""

from .histogram_loss import WassersteinLoss
from .set_loss import SetWassersteinLoss
from .tensor_ot import TensorOT

__all__ = ["SetWassersteinLoss", "TensorOT", "WassersteinLoss"]
