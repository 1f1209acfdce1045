"""The fast arithmetic for each kind of cost, without autograd. `choice.py` picks among it."""
