"""How the potentials are found: one loop, a file per step rule, and the exact linear program. No autograd here."""
