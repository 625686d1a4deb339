"""Copies of a module that train beside it, and never touch it."""
