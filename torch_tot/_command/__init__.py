"""`python -m torch_tot`: filling the cache ahead of time, and checking an installation, both by public calls."""
