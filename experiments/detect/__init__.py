"""Detection: from the overlay of an unknown number of histograms, predict how many there are, and which."""
