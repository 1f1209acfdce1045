"""The iteration for one problem of any structure, and the entry points that run it over a batch."""
