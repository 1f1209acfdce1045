"""What the cost is: a file per structure, behind the interface in `base`."""
