"""The vocabulary that all solvers and costs share."""
