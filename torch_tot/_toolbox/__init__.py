"""The paper's toolbox: certified approximation, rounding and tensor scaling."""
