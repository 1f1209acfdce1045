"""Assignment, and the best matching of two sets of histograms."""
