"""Speed and memory of torch_tot beside its peers: `python -m experiments.benchmarks --help`."""
