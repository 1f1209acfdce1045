"""The arithmetic of each kind of cost: its sweeps, and the gradients that are read off its potentials."""
