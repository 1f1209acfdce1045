"""Unmixing: from the overlay of several histograms, predict the set of them in any order."""
