"""Experiments, benchmarks and notebooks built on torch_tot. Not part of the wheel."""
