"""Contracting a network of tensors. Nothing here knows about transport."""
