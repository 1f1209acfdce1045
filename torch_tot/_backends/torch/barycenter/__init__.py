"""A barycentre's sweeps in PyTorch operations, their linearisation, and Newton's steps."""
