"""Distances between sets of histograms."""
