"""What runs inside an operator, on a flat batch of plain tensors: check, centre, split, select, run and report."""
