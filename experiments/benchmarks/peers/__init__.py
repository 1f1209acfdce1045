"""One module for each peer, imported only when it is raced, with the settings that may be its fastest."""
