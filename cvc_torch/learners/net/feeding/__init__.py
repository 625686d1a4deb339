"""Rows of X into a net, and scores and features out of it."""
