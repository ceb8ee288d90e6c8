"""Wire the parts into a running monitor."""
