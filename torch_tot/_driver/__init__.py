"""`solve` and `Solution`: check the input once, run a solver, attach gradients, report."""
