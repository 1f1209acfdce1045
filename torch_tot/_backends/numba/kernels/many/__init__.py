"""Three or more marginals: one structure for the loop, over a field for each kind of cost."""
