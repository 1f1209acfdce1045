"""Three or more marginals: one structure for the loop, over a log kernel for each kind of cost."""
