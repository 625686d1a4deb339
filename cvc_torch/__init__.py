"""Bias-corrected cross-validation for clustered and spatial data."""
