"""Timings and memory, to be run on a quiet machine."""
