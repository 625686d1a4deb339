"""Generalised linear mixed models: fitting them, and predicting their effects."""
