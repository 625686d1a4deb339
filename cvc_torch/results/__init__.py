"""Frozen results, with their tables, plots and file format."""
