"""The sweeps of a barycentre: the twin of `_barycenter/sweeps.py`, which explains them."""
