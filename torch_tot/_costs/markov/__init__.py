"""A plan as conditional distributions, which gives products, largest entries and samples without building it."""
