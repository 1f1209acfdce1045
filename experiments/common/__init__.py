"""What the Lightning experiments share: data, the command line, run folders and held-out scoring."""
