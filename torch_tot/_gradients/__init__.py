"""How gradients are taken. Each mode turns a solver's numbers into outputs inside the autograd graph."""
