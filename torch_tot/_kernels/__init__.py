"""The fast PyTorch arithmetic behind the costs, without autograd."""
