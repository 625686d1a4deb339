"""Checks of a net before and after its training."""
