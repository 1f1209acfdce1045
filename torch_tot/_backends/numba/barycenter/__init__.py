"""The sweeps of a barycentre: the twin of `_backends/torch/barycenter/sweeps.py`, which explains them."""
